/* What the two drivers of hypre share: their limits, their files and their clock. */
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>

enum { MOST_ITERATIONS = 500 };
static const double TOLERANCE = 1e-6;

static FILE *open_in(const char *folder, const char *name, const char *mode) {
  char path[FILENAME_MAX];
  snprintf(path, sizeof path, "%s/%s", folder, name);
  FILE *file = fopen(path, mode);
  if (file == NULL) MPI_Abort(MPI_COMM_WORLD, 2);
  return file;
}

static void *read_items(const char *folder, const char *name, size_t size, size_t skip, size_t count) {
  FILE *file = open_in(folder, name, "rb");
  void *items = malloc(count * size);
  fseek(file, (long)(skip * size), SEEK_SET);
  if (items == NULL || fread(items, size, count, file) != count) MPI_Abort(MPI_COMM_WORLD, 2);
  fclose(file);
  return items;
}

static double together(void) {
  MPI_Barrier(MPI_COMM_WORLD);
  return MPI_Wtime();
}

/* Writes this rank's part of the solution, and ends MPI. */
static void report(const char *folder, double *x, size_t skip, size_t count, double set_up, double solve, int iterations) {
  int rank;
  FILE *out = open_in(folder, "x", "r+b");
  fseek(out, (long)(skip * sizeof *x), SEEK_SET);
  fwrite(x, sizeof *x, count, out);
  fclose(out);
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  if (rank == 0) printf("%.6f %.6f %d\n", set_up, solve, iterations);
  MPI_Finalize();
}
