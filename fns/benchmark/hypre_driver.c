/* One timed run of a structured solver of hypre, with the slowest axis shared out among the MPI ranks.
 *
 *   driver FOLDER CYCLE KRYLOV RELAXATION COARSE_OPERATOR SKIP SWEEPS SYMMETRIC RUNS
 *
 * FOLDER holds "layout" (text: dimensions, entries, three sides, then the offsets; fastest axis first), and
 * "coefficients" (points by entries) and "b" as raw doubles. The solution goes to "x". The clock starts once hypre's
 * matrix is filled. Rank 0 prints the set-up and solve seconds and the iterations of the last run; a second run finds
 * its memory mapped.
 */
#include <HYPRE_struct_ls.h>
#include <string.h>

#include "driver_files.h"

enum { MOST_ENTRIES = 27 };

typedef HYPRE_Int (*Step)(HYPRE_StructSolver, HYPRE_StructMatrix, HYPRE_StructVector, HYPRE_StructVector);

typedef struct {
  HYPRE_StructSolver handle;
  Step set_up, solve;
  HYPRE_Int (*count)(HYPRE_StructSolver, HYPRE_Int *);
  HYPRE_Int (*destroy)(HYPRE_StructSolver);
} Solver;

static Solver multigrid(char **words, int alone) {
  HYPRE_StructSolver s;
  int cycles = alone ? MOST_ITERATIONS : 1, sweeps = atoi(words[7]);
  if (strcmp(words[2], "smg") == 0) {
    HYPRE_StructSMGCreate(MPI_COMM_WORLD, &s);
    HYPRE_StructSMGSetZeroGuess(s);
    HYPRE_StructSMGSetTol(s, alone * TOLERANCE);
    HYPRE_StructSMGSetMaxIter(s, cycles);
    return (Solver){s, HYPRE_StructSMGSetup, HYPRE_StructSMGSolve, HYPRE_StructSMGGetNumIterations,
                    HYPRE_StructSMGDestroy};
  }
  HYPRE_StructPFMGCreate(MPI_COMM_WORLD, &s);
  HYPRE_StructPFMGSetZeroGuess(s);
  HYPRE_StructPFMGSetTol(s, alone * TOLERANCE);
  HYPRE_StructPFMGSetMaxIter(s, cycles);
  HYPRE_StructPFMGSetNumPreRelax(s, sweeps);
  HYPRE_StructPFMGSetNumPostRelax(s, sweeps);
  HYPRE_StructPFMGSetRelaxType(s, atoi(words[4]));
  HYPRE_StructPFMGSetRAPType(s, atoi(words[5]));
  HYPRE_StructPFMGSetSkipRelax(s, atoi(words[6]));
  return (Solver){s, HYPRE_StructPFMGSetup, HYPRE_StructPFMGSolve, HYPRE_StructPFMGGetNumIterations,
                  HYPRE_StructPFMGDestroy};
}

static Solver accelerated(const char *name, Solver cycle) {
  HYPRE_StructSolver s;
  if (strcmp(name, "cg") == 0) {
    HYPRE_StructPCGCreate(MPI_COMM_WORLD, &s);
    HYPRE_StructPCGSetPrecond(s, cycle.solve, cycle.set_up, cycle.handle);
    HYPRE_StructPCGSetTwoNorm(s, 1);
    HYPRE_StructPCGSetMaxIter(s, MOST_ITERATIONS);
    HYPRE_StructPCGSetTol(s, TOLERANCE);
    return (Solver){s, HYPRE_StructPCGSetup, HYPRE_StructPCGSolve, HYPRE_StructPCGGetNumIterations,
                    HYPRE_StructPCGDestroy};
  }
  HYPRE_StructBiCGSTABCreate(MPI_COMM_WORLD, &s);
  HYPRE_StructBiCGSTABSetPrecond(s, cycle.solve, cycle.set_up, cycle.handle);
  HYPRE_StructBiCGSTABSetMaxIter(s, MOST_ITERATIONS);
  HYPRE_StructBiCGSTABSetTol(s, TOLERANCE);
  return (Solver){s, HYPRE_StructBiCGSTABSetup, HYPRE_StructBiCGSTABSolve, HYPRE_StructBiCGSTABGetNumIterations,
                  HYPRE_StructBiCGSTABDestroy};
}

static HYPRE_StructVector new_vector(HYPRE_StructGrid grid) {
  HYPRE_StructVector v;
  HYPRE_StructVectorCreate(MPI_COMM_WORLD, grid, &v);
  HYPRE_StructVectorInitialize(v);
  return v;
}

int main(int count, char **words) {
  int rank, ranks, axes, entries, from[3] = {0}, to[3], numbers[MOST_ENTRIES];
  MPI_Init(&count, &words);
  MPI_Comm_size(MPI_COMM_WORLD, &ranks);
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  HYPRE_Init();
  if (count != 10) MPI_Abort(MPI_COMM_WORLD, 2);

  HYPRE_StructStencil stencil;
  FILE *layout = open_in(words[1], "layout", "r");
  if (fscanf(layout, "%d %d %d %d %d", &axes, &entries, to, to + 1, to + 2) != 5 || entries > MOST_ENTRIES)
    MPI_Abort(MPI_COMM_WORLD, 2);
  HYPRE_StructStencilCreate(axes, entries, &stencil);
  for (int k = 0, offset[3]; k < entries && fscanf(layout, "%d %d %d", offset, offset + 1, offset + 2) == 3; k++) {
    HYPRE_StructStencilSetElement(stencil, k, offset);
    numbers[k] = k;
  }
  int layers = to[axes - 1];
  size_t per_layer = (size_t)to[0] * to[1] * to[2] / layers;
  from[axes - 1] = rank * layers / ranks;
  to[axes - 1] = (rank + 1) * layers / ranks;
  size_t before = per_layer * from[axes - 1], own = per_layer * to[axes - 1] - before;
  for (int axis = 0; axis < 3; axis++) to[axis]--;

  HYPRE_StructGrid grid;
  HYPRE_StructGridCreate(MPI_COMM_WORLD, axes, &grid);
  HYPRE_StructGridSetExtents(grid, from, to);
  HYPRE_StructGridAssemble(grid);
  HYPRE_StructMatrix A;
  HYPRE_StructMatrixCreate(MPI_COMM_WORLD, grid, stencil, &A);
  HYPRE_StructMatrixSetSymmetric(A, atoi(words[8]));
  HYPRE_StructMatrixInitialize(A);
  double *values = read_items(words[1], "coefficients", sizeof(double), before * entries, own * entries);
  HYPRE_StructMatrixSetBoxValues(A, from, to, entries, numbers, values);
  HYPRE_StructMatrixAssemble(A);
  free(values);
  HYPRE_StructVector x = new_vector(grid), b = new_vector(grid);
  values = read_items(words[1], "b", sizeof(double), before, own);
  HYPRE_StructVectorSetBoxValues(b, from, to, values);
  HYPRE_StructVectorAssemble(b);
  HYPRE_StructVectorAssemble(x);

  double set_up = 0, solve = 0;
  int iterations = 0, alone = strcmp(words[3], "alone") == 0;
  for (int run = 0; run < atoi(words[9]); run++) {
    HYPRE_StructVectorSetConstantValues(x, 0);
    double start = together();
    Solver cycle = multigrid(words, alone), outer = alone ? cycle : accelerated(words[3], cycle);
    outer.set_up(outer.handle, A, b, x);
    double ready = together();
    outer.solve(outer.handle, A, b, x);
    double end = together();
    set_up = ready - start, solve = end - ready;
    outer.count(outer.handle, &iterations);
    if (!alone) outer.destroy(outer.handle);
    cycle.destroy(cycle.handle);
  }

  HYPRE_StructVectorGetBoxValues(x, from, to, values);
  report(words[1], values, before, own, set_up, solve, iterations);
}
