!> A Lagrangian with made-up multipliers, so that tests can hold the derivatives against differences.
module dynowrap_shooting_lagrangian
   use dynowrap_barrier_problem, only: barrier_problem_t
   use dynowrap_kinds, only: wp, infinity
   use dynowrap_shooting_iterate, only: iterate_t
   use dynowrap_shooting_simulation, only: choose_scheme
   use dynowrap_status, only: status_not_finite, status_ok
   use dynowrap_transcription, only: transcription_t
   implicit none (type, external)
   private
   public :: lagrangian
contains
   !> On the base mesh. The derivatives are by a change of one entry in the whole table.
   subroutine lagrangian(program, table, stiff, value, gradient, hessian, status)
      type(transcription_t), intent(inout) :: program
      real(wp), intent(in) :: table(:, :)
      logical, intent(in) :: stiff
      real(wp), intent(out) :: value, gradient(:), hessian(:, :)  !! The lower triangle.
      integer, intent(out) :: status
      type(iterate_t) :: iterate
      type(barrier_problem_t) :: problem
      real(wp), allocatable :: by_node(:, :)
      logical :: finite
      integer :: k

      program%upper = spread(spread(infinity, 1, program%n), 2, size(table, 2) - 1)
      program%lower = -program%upper
      iterate = program%base_iterate(table, program%grid_of_table(table))
      call choose_scheme(program, iterate, stiff, status)
      iterate%w(:program%n, 1) = table(:, 1)
      if (status == status_ok) call program%load(iterate, problem, status)
      if (status /= status_ok) return
      call program%evaluate(problem%point, finite)
      if (.not. finite) status = status_not_finite
      problem%costates = reshape([(sin(real(k, wp)**2), k=1, size(problem%costates))], shape(problem%costates))
      problem%multipliers = [(cos(real(k, wp)**2), k=1, program%constraints%n)]
      call program%differentiate(1.0_wp, problem%costates, problem%multipliers)
      value = problem%point%cost + sum(problem%costates*program%ends(:program%n_states, :)) &
              - sum(problem%multipliers*problem%point%g)
      allocate (by_node(program%ld, program%nodes))
      call program%add_gradients(1.0_wp, problem%multipliers, by_node)
      gradient = sum(by_node(:program%n, :), 2)
      do k = 1, program%nodes - 1
         gradient = gradient + matmul(program%derivatives(:program%n, :program%n_states, k), problem%costates(:, k))
      end do
      hessian = sum(program%derivatives(:program%n, program%n_states + 2:, :), 3)
   end subroutine lagrangian
end module dynowrap_shooting_lagrangian
