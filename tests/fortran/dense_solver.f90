!> A Newton solver that shares nothing with Riccati's: the whole KKT matrix, its eigenvalues, and LU.
module dense_solver
   use dynowrap_kinds, only: wp
   use dynowrap_newton_solver, only: newton_solver_t
   use dynowrap_staged_program, only: staged_program_t
   use dynowrap_status, only: status_ok
   implicit none (type, external)
   private
   public :: solution_of

   !> The unknowns are all entries, node by node; then a multiplier for each entry that is not free.
   type, extends(newton_solver_t), public :: dense_solver_t
      real(wp), allocatable :: kkt(:, :)
      integer, allocatable :: entries(:, :), equations(:, :)  !! (ld, nodes) Places among the unknowns, or 0.
      integer :: factorisations = 0
   contains
      procedure :: prepare, factor, solve, right_side
   end type dense_solver_t

   external :: dgesv, dsyev
contains
   subroutine prepare(self, program, status)
      class(dense_solver_t), intent(out) :: self
      class(staged_program_t), intent(in) :: program
      integer, intent(out) :: status
      integer :: k, i, n_entries, n

      allocate (self%entries(program%ld, program%nodes), self%equations(program%ld, program%nodes), source=0)
      n_entries = 0
      n = sum(program%stages%n)
      do k = 1, program%nodes
         do i = 1, program%stages(k)%n
            n_entries = n_entries + 1
            self%entries(i, k) = n_entries
            if (any(program%free(program%stages(k)%first_free:program%stages(k)%last_free) == i)) cycle
            n = n + 1
            self%equations(i, k) = n
         end do
      end do
      allocate (self%kkt(n, n))
      status = status_ok
   end subroutine prepare

   subroutine factor(self, program, weights, shift, least_pivots, needed, compliances, positive)
      class(dense_solver_t), intent(inout) :: self
      class(staged_program_t), intent(in) :: program
      real(wp), contiguous, intent(in) :: weights(:), shift(:), least_pivots(:)
      logical, intent(in) :: needed
      real(wp), contiguous, intent(inout) :: compliances(:, :)
      logical, intent(out) :: positive
      real(wp) :: copy(size(self%kkt, 1), size(self%kkt, 1)), values(size(copy, 1)), work(3*size(values))
      integer :: k, i, c, row

      self%kkt = 0
      if (.not. needed) compliances = 0
      do k = 1, program%nodes
         associate (own => self%entries(:program%stages(k)%n, k), cost => program%n_states + 1)
            self%kkt(own, own) = program%derivatives(:size(own), cost + 1:cost + size(own), k)
            do i = 1, size(own)
               self%kkt(own(i), own(i)) = self%kkt(own(i), own(i)) + program%shares(k)*shift(program%variables(i, k))
               row = self%equations(i, k)
               if (row > 0) self%kkt(row, own(i)) = -1
               if (i > program%stages(k)%n_kept) cycle
               associate (before => self%entries(:program%stages(k - 1)%n, k - 1))
                  if (i <= program%stages(k)%n_mapped) then
                     self%kkt(row, before) = program%derivatives(:size(before), i, k - 1)
                     self%kkt(row, row) = -compliances(i, k - 1)
                  else
                     self%kkt(row, before(i)) = 1
                  end if
               end associate
            end do
         end associate
      end do
      associate (g => program%constraints)
         do c = 1, g%n
            values = 0
            values(self%entries(g%columns(g%first(c):g%first(c + 1) - 1), g%node(c))) = &
               g%slopes(g%first(c):g%first(c + 1) - 1)
            do i = 1, size(values)
               if (values(i) /= 0) self%kkt(:, i) = self%kkt(:, i) + weights(c)*values(i)*values
            end do
         end do
      end associate
      do i = 1, size(values)
         self%kkt(i, i + 1:) = self%kkt(i + 1:, i)
      end do
      ! Equilibrating keeps the inertia, and keeps the barrier's huge terms from hiding small eigenvalues.
      values = 1/sqrt(maxval(abs(self%kkt), 1))
      copy = self%kkt*spread(values, 1, size(values))*spread(values, 2, size(values))
      call dsyev("N", "L", size(values), copy, size(values), values, work, size(work), i)
      positive = count(values > maxval(least_pivots)) == maxval(self%entries)
      self%factorisations = self%factorisations + 1
   end subroutine factor

   pure function right_side(self, program, defects, gradient) result(b)
      class(dense_solver_t), intent(in) :: self
      class(staged_program_t), intent(in) :: program
      real(wp), intent(in) :: defects(:, :), gradient(:, :)
      real(wp) :: b(size(self%kkt, 1))
      integer :: k

      b = 0
      b(:maxval(self%entries)) = -pack(gradient, self%entries > 0)
      do k = 2, program%nodes
         b(self%equations(:program%stages(k)%n_mapped, k)) = -defects(:program%stages(k)%n_mapped, k - 1)
      end do
   end function right_side

   subroutine solve(self, program, compliances, defects, gradient, step, costates)
      class(dense_solver_t), intent(inout) :: self
      class(staged_program_t), intent(in) :: program
      real(wp), contiguous, intent(in) :: compliances(:, :), defects(:, :)
      real(wp), contiguous, intent(inout) :: gradient(:, :)
      real(wp), contiguous, intent(out) :: step(:, :), costates(:, :)
      real(wp) :: x(size(self%kkt, 1))
      integer :: k

      associate (in_the_matrix_already => compliances)
      end associate
      x = solution_of(self%kkt, self%right_side(program, defects, gradient))
      step = unpack(x, self%entries > 0, 0.0_wp)
      costates = 0
      do k = 2, program%nodes
         costates(:program%stages(k)%n_mapped, k - 1) = x(self%equations(:program%stages(k)%n_mapped, k))
      end do
   end subroutine solve

   function solution_of(matrix, b) result(x)
      real(wp), intent(in) :: matrix(:, :), b(:)
      real(wp) :: x(size(b)), lu(size(b), size(b))
      integer :: pivots(size(b)), info

      lu = matrix
      x = b
      call dgesv(size(b), 1, lu, size(b), pivots, x, size(b), info)
      if (info /= 0) error stop "The dense matrix is singular."
   end function solution_of
end module dense_solver
