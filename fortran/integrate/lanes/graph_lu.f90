!> Gaussian elimination written into a graph, so that it skips the zeros and runs in lanes. The pivots are the diagonal.
module dynowrap_graph_lu
   use dynowrap_graph, only: graph_t, zero
   use dynowrap_kinds, only: wp
   implicit none (type, external)
   private

   !> Signs are arranged so that every step is a plain sum of products; the solves therefore return minus the solution.
   type, public :: graph_lu_t
      !> (column, row) The matrix; after `factor`, minus L left of the diagonal, -1/pivot on it, and U right of it.
      integer, allocatable :: rows(:, :)
      integer, allocatable, private :: first(:), last(:)
   contains
      procedure :: factor, minus_solve, minus_solve_transposed
   end type graph_lu_t
contains
   subroutine factor(self, graph)
      class(graph_lu_t), intent(inout) :: self
      type(graph_t), intent(inout) :: graph
      integer :: i, j, n, reach, entry

      n = size(self%rows, 1)
      allocate (self%first(n), self%last(n))
      do i = 1, n
         self%first(i) = max(1, min(i, findloc(self%rows(:, i) /= zero, .true., 1)))
         self%last(i) = max(i, findloc(self%rows(:, i) /= zero, .true., 1, back=.true.))
         self%last(i) = maxval(self%last(self%first(i):i))
         do j = self%first(i), self%last(i)
            reach = min(i, j) - 1
            entry = graph%dot(self%rows(self%first(i):reach, i), self%rows(j, self%first(i):reach), self%rows(j, i))
            if (j < i) entry = graph%multiply(entry, self%rows(j, j))
            if (j == i) entry = graph%divide(graph%constant(-1.0_wp), entry)
            self%rows(j, i) = entry
         end do
      end do
   end subroutine factor

   subroutine minus_solve(self, graph, x)
      class(graph_lu_t), intent(in) :: self
      type(graph_t), intent(inout) :: graph
      integer, intent(inout) :: x(:)
      integer :: i

      do i = 1, size(x)
         x(i) = graph%dot(self%rows(self%first(i):i - 1, i), x(self%first(i):i - 1), x(i))
      end do
      do i = size(x), 1, -1
         x(i) = graph%dot(self%rows(i + 1:self%last(i), i), x(i + 1:self%last(i)), x(i))
         x(i) = graph%multiply(x(i), self%rows(i, i))
      end do
   end subroutine minus_solve

   subroutine minus_solve_transposed(self, graph, x)
      class(graph_lu_t), intent(in) :: self
      type(graph_t), intent(inout) :: graph
      integer, intent(inout) :: x(:)
      integer :: j

      do j = 1, size(x)
         x(j) = graph%dot(self%rows(j, :j - 1), x(:j - 1), x(j))
         x(j) = graph%multiply(x(j), self%rows(j, j))
      end do
      do j = size(x), 1, -1
         x(j) = graph%dot(self%rows(j, j + 1:), x(j + 1:), x(j))
      end do
   end subroutine minus_solve_transposed
end module dynowrap_graph_lu
