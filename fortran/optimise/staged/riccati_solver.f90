!> Solves the Newton system by the Riccati recursion, in time and memory linear in the nodes.
module dynowrap_riccati_solver
   use dynowrap_dispatch, only: kernels, kernels_t
   use dynowrap_kinds, only: wp
   use dynowrap_newton_solver, only: newton_solver_t
   use dynowrap_staged_program, only: staged_program_t
   use dynowrap_stages, only: extents_t
   use dynowrap_status, only: status_ok, status_too_large
   implicit none (type, external)
   private

   !> A mode that no control holds back makes the cost to go grow as its square, until rounding hides all else. An
   !> offered compliance caps that growth. Below this product of the two it would change nothing.
   real(wp), parameter :: least_strain = 0.1_wp

   type, extends(newton_solver_t), public :: riccati_solver_t
      private
      real(wp), allocatable :: p(:, :, :)  !! Each node's Hessian; after `factor`, that of the cost to go.
      real(wp), allocatable :: gains(:, :), pivots(:)  !! Of each free entry.
      real(wp), allocatable :: gap_gains(:, :, :)      !! Of each elastic one.
      type(extents_t) :: extents = extents_t(0, 0, 0, 0, 0, 0)
      type(kernels_t) :: kernels
   contains
      procedure :: prepare, factor, solve
   end type riccati_solver_t
contains
   subroutine prepare(self, program, status)
      class(riccati_solver_t), intent(out) :: self
      class(staged_program_t), intent(in) :: program
      integer, intent(out) :: status
      integer :: error

      self%kernels = kernels(program%ld)
      self%extents = extents_t(program%ld, program%n_states, program%n, program%nodes, size(program%free), &
                               program%n_variables)
      allocate (self%p(program%ld, program%n, program%nodes), self%gains(program%ld, size(program%free)), &
                self%pivots(size(program%free)), self%gap_gains(program%ld, program%n_states, program%nodes - 1), &
                stat=error)
      status = merge(status_ok, status_too_large, error == 0)
   end subroutine prepare

   subroutine factor(self, program, weights, shift, least_pivots, needed, compliances, positive)
      class(riccati_solver_t), intent(inout) :: self
      class(staged_program_t), intent(in) :: program
      real(wp), contiguous, intent(in) :: weights(:), shift(:), least_pivots(:)
      logical, intent(in) :: needed
      real(wp), contiguous, intent(inout) :: compliances(:, :)
      logical, intent(out) :: positive
      integer :: verdict

      call assemble(program, weights, shift, self%p)
      call self%kernels%riccati_factor(self%extents, program%stages, program%free, program%derivatives, &
                                       program%variables, least_pivots, merge(-huge(1.0_wp), least_strain, needed), &
                                       compliances, self%p, self%gains, self%pivots, self%gap_gains, verdict)
      positive = verdict /= 0
   end subroutine factor

   !> The lower triangle of each node's Hessian.
   pure subroutine assemble(program, weights, shift, p)
      class(staged_program_t), intent(in) :: program
      real(wp), intent(in) :: weights(program%constraints%n), shift(program%n_variables)
      real(wp), intent(out) :: p(program%ld, program%n, program%nodes)
      integer :: k, i, j, c
      logical :: shifts

      shifts = any(shift /= 0)
      do k = 1, program%nodes
         call copy(program%ld*program%stages(k)%n, program%derivatives(:, program%n_states + 2:, k), p(:, :, k))
         do i = 1, merge(program%stages(k)%n, 0, shifts)
            p(i, i, k) = p(i, i, k) + program%shares(k)*shift(program%variables(i, k))
         end do
      end do
      associate (g => program%constraints)
         do c = 1, g%n
            k = g%node(c)
            do j = g%first(c), g%first(c + 1) - 1
               do i = j, g%first(c + 1) - 1
                  associate (entry => p(g%columns(i), g%columns(j), k))
                     entry = entry + weights(c)*g%slopes(j)*g%slopes(i)
                  end associate
               end do
            end do
         end do
      end associate
   end subroutine assemble

   !> One block move, where an assignment of sections would make one for each column.
   pure subroutine copy(n, from, to)
      integer, intent(in) :: n
      real(wp), intent(in) :: from(n)
      real(wp), intent(out) :: to(n)

      to = from
   end subroutine copy

   subroutine solve(self, program, compliances, defects, gradient, step, costates)
      class(riccati_solver_t), intent(inout) :: self
      class(staged_program_t), intent(in) :: program
      real(wp), contiguous, intent(in) :: compliances(:, :), defects(:, :)
      real(wp), contiguous, intent(inout) :: gradient(:, :)
      real(wp), contiguous, intent(out) :: step(:, :), costates(:, :)

      call self%kernels%riccati_solve(self%extents, program%stages, program%free, program%derivatives, compliances, &
                                      self%p, self%gains, self%pivots, self%gap_gains, defects, gradient, step, &
                                         costates)
   end subroutine solve
end module dynowrap_riccati_solver
