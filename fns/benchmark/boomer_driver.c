/* One timed run of hypre's BoomerAMG, with the rows shared out evenly among the MPI ranks.
 *
 *   driver FOLDER KRYLOV THRESHOLD AGGRESSIVE_LEVELS UNKNOWNS_PER_POINT ROWS RUNS
 *
 * FOLDER holds a CSR matrix ("starts" and "columns" as 32-bit integers, "values" as doubles) and "b". The solution goes
 * to "x". The clock starts once hypre's matrix is filled. Rank 0 prints the set-up and solve seconds and the iterations
 * of the last run.
 */
#include <HYPRE.h>
#include <HYPRE_krylov.h>
#include <HYPRE_parcsr_ls.h>
#include <string.h>

#include "driver_files.h"

enum { FOLDER = 1, KRYLOV, THRESHOLD, AGGRESSIVE_LEVELS, UNKNOWNS_PER_POINT, ROWS, RUNS, WORDS };
enum { RESTART = 50 };

static HYPRE_ParVector new_vector(int from, int to, double *values, HYPRE_IJVector *handle) {
  HYPRE_ParVector vector;
  HYPRE_IJVectorCreate(MPI_COMM_WORLD, from, to - 1, handle);
  HYPRE_IJVectorSetObjectType(*handle, HYPRE_PARCSR);
  HYPRE_IJVectorInitialize(*handle);
  HYPRE_IJVectorSetValues(*handle, to - from, NULL, values);
  HYPRE_IJVectorAssemble(*handle);
  HYPRE_IJVectorGetObject(*handle, (void **)&vector);
  return vector;
}

static HYPRE_ParCSRMatrix read_matrix(const char *folder, int from, int to) {
  int own = to - from, *starts = read_items(folder, "starts", sizeof(int), from, own + 1);
  int *lengths = malloc(own * sizeof(int)), *rows = malloc(own * sizeof(int));
  for (int i = 0; i < own; i++) lengths[i] = starts[i + 1] - starts[i], rows[i] = from + i;
  int *columns = read_items(folder, "columns", sizeof(int), starts[0], starts[own] - starts[0]);
  double *values = read_items(folder, "values", sizeof(double), starts[0], starts[own] - starts[0]);
  HYPRE_IJMatrix handle;
  HYPRE_ParCSRMatrix A;
  HYPRE_IJMatrixCreate(MPI_COMM_WORLD, from, to - 1, from, to - 1, &handle);
  HYPRE_IJMatrixSetObjectType(handle, HYPRE_PARCSR);
  HYPRE_IJMatrixSetRowSizes(handle, lengths);
  HYPRE_IJMatrixInitialize(handle);
  HYPRE_IJMatrixSetValues(handle, own, lengths, rows, columns, values);
  HYPRE_IJMatrixAssemble(handle);
  HYPRE_IJMatrixGetObject(handle, (void **)&A);
  return A;
}

static HYPRE_Solver one_cycle(char **words) {
  HYPRE_Solver cycle;
  HYPRE_BoomerAMGCreate(&cycle);
  HYPRE_BoomerAMGSetMaxIter(cycle, 1);
  HYPRE_BoomerAMGSetTol(cycle, 0);
  HYPRE_BoomerAMGSetStrongThreshold(cycle, atof(words[THRESHOLD]));
  HYPRE_BoomerAMGSetAggNumLevels(cycle, atoi(words[AGGRESSIVE_LEVELS]));
  HYPRE_BoomerAMGSetNumFunctions(cycle, atoi(words[UNKNOWNS_PER_POINT]));
  return cycle;
}

int main(int count, char **words) {
  int rank, ranks, iterations = 0;
  MPI_Init(&count, &words);
  MPI_Comm_size(MPI_COMM_WORLD, &ranks);
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  HYPRE_Init();
  if (count != WORDS) MPI_Abort(MPI_COMM_WORLD, 2);

  long width = atoi(words[UNKNOWNS_PER_POINT]), points = atoi(words[ROWS]) / width;
  int from = points * rank / ranks * width, to = points * (rank + 1) / ranks * width;
  int is_cg = strcmp(words[KRYLOV], "cg") == 0;
  double *values = read_items(words[FOLDER], "b", sizeof(double), from, to - from), set_up = 0, solve = 0;
  HYPRE_IJVector b_handle, x_handle;
  HYPRE_ParCSRMatrix A = read_matrix(words[FOLDER], from, to);
  HYPRE_ParVector b = new_vector(from, to, values, &b_handle), x = new_vector(from, to, values, &x_handle);

  for (int run = 0; run < atoi(words[RUNS]); run++) {
    HYPRE_ParVectorSetConstantValues(x, 0);
    double start = together();
    HYPRE_Solver cycle = one_cycle(words), outer;
    if (is_cg) {
      HYPRE_ParCSRPCGCreate(MPI_COMM_WORLD, &outer);
      HYPRE_ParCSRPCGSetTwoNorm(outer, 1);
      HYPRE_ParCSRPCGSetTol(outer, TOLERANCE);
      HYPRE_ParCSRPCGSetMaxIter(outer, MOST_ITERATIONS);
      HYPRE_ParCSRPCGSetPrecond(outer, HYPRE_BoomerAMGSolve, HYPRE_BoomerAMGSetup, cycle);
    } else {
      HYPRE_ParCSRGMRESCreate(MPI_COMM_WORLD, &outer);
      HYPRE_ParCSRGMRESSetKDim(outer, RESTART);
      HYPRE_ParCSRGMRESSetTol(outer, TOLERANCE);
      HYPRE_ParCSRGMRESSetMaxIter(outer, MOST_ITERATIONS);
      HYPRE_ParCSRGMRESSetPrecond(outer, HYPRE_BoomerAMGSolve, HYPRE_BoomerAMGSetup, cycle);
    }
    (is_cg ? HYPRE_ParCSRPCGSetup : HYPRE_ParCSRGMRESSetup)(outer, A, b, x);
    double ready = together();
    (is_cg ? HYPRE_ParCSRPCGSolve : HYPRE_ParCSRGMRESSolve)(outer, A, b, x);
    set_up = ready - start, solve = together() - ready;
    (is_cg ? HYPRE_ParCSRPCGGetNumIterations : HYPRE_ParCSRGMRESGetNumIterations)(outer, &iterations);
    (is_cg ? HYPRE_ParCSRPCGDestroy : HYPRE_ParCSRGMRESDestroy)(outer);
    HYPRE_BoomerAMGDestroy(cycle);
  }

  HYPRE_IJVectorGetValues(x_handle, to - from, NULL, values);
  report(words[FOLDER], values, from, to - from, set_up, solve, iterations);
}
