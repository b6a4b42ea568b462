!> The functionals and their gradients as functions of the optimiser's variables.
module dynowrap_dyno_evaluator
   use dynowrap_flow_backward, only: sweep_back
   use dynowrap_flow_forward, only: forward_t, step_observer_t
   use dynowrap_dynamic_problem, only: dynamic_problem_t, plan_t
   use dynowrap_flow_settings, only: flow_counters_t, flow_settings_t, sizes_or_ones
   use dynowrap_dyno_variables, only: variables_t
   use dynowrap_kinds, only: wp, not_a_number
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_ok, status_integration_failed, must_unwind
   implicit none (type, external)
   private

   real(wp), parameter :: steepest = 1e20_wp  !! A scaled slope past this stands for an infinite one.
   integer, parameter :: least_growth = 3, least_spare = 100  !! On the steps of the last pass that succeeded.

   type, public :: evaluator_t
      type(flow_settings_t) :: settings
      type(flow_counters_t) :: counters
      real(wp) :: failure_time = not_a_number  !! How far the last pass that failed came.
      real(wp) :: widening = 1                 !! Of the steps for differences.
      !> Halve the budget of steps after each pass that fails. Beside a pole most do, and each would use all of it.
      logical :: is_impatient = .false.
      integer, private :: usual_steps = 0
      type(forward_t) :: forward               !! The last pass.
   contains
      procedure :: values, gradients, differentiate
   end type evaluator_t
contains
   !> One forward pass; with an observer, a simulation.
   recursive subroutine values(self, problem, plan, monitor, functionals, status, observer)
      class(evaluator_t), target, intent(inout) :: self
      class(dynamic_problem_t), target, intent(inout) :: problem
      type(plan_t), intent(in) :: plan
      class(monitor_t), intent(inout) :: monitor
      real(wp), intent(out) :: functionals(0:)
      integer, intent(out) :: status
      class(step_observer_t), target, intent(inout), optional :: observer

      call self%forward%run(problem, plan, self%settings, self%counters, monitor, functionals, status, observer)
      if (status /= status_ok) self%failure_time = self%forward%t
      if (status == status_ok) self%usual_steps = min(self%forward%steps, 10**8)
      if (status == status_integration_failed .and. self%is_impatient) then
         self%forward%step_budget = min(self%forward%step_budget, &
                                        max(self%forward%steps/2, least_growth*self%usual_steps + least_spare))
      end if
      call count_calls(self)
   end subroutine values

   !> Apply y to the plan; return the functionals, and their gradients by y as columns.
   recursive subroutine gradients(self, problem, variables, y, plan, monitor, functionals, by_variables, status)
      class(evaluator_t), target, intent(inout) :: self
      class(dynamic_problem_t), target, intent(inout) :: problem
      type(variables_t), intent(in) :: variables
      real(wp), intent(in) :: y(:)
      type(plan_t), intent(inout) :: plan
      class(monitor_t), intent(inout) :: monitor
      real(wp), intent(out) :: functionals(0:), by_variables(:, 0:)
      integer, intent(out) :: status

      by_variables = not_a_number
      call variables%apply(y, plan)
      call self%values(problem, plan, monitor, functionals, status)
      if (status /= status_ok) return
      call self%differentiate(problem, variables, y, plan, monitor, functionals, by_variables, status)
   end subroutine gradients

   !> The gradients alone, right after `values` succeeded on this plan.
   recursive subroutine differentiate(self, problem, variables, y, plan, monitor, functionals, by_variables, status)
      class(evaluator_t), target, intent(inout) :: self
      class(dynamic_problem_t), target, intent(inout) :: problem
      type(variables_t), intent(in) :: variables
      real(wp), intent(in) :: y(:), functionals(0:)
      type(plan_t), intent(in) :: plan
      class(monitor_t), intent(inout) :: monitor
      real(wp), intent(out) :: by_variables(:, 0:)
      integer, intent(out) :: status
      real(wp), allocatable :: by_unknowns(:, :)
      integer :: k

      if (.not. self%settings%differences) then
         self%forward%motion%problem => problem
         call sweep_back(self%forward, plan, any(variables%source(:size(plan%lengths)) /= 0), self%settings, &
                         self%counters, monitor, by_unknowns, status)
         call count_calls(self)
         if (status == status_ok) call variables%pull_back(plan, by_unknowns, by_variables)
         if (must_unwind(status) .or. .not. self%settings%fall_back) return
         if (status == status_ok) then
            associate (sizes => sizes_or_ones(self%settings%row_size, size(functionals)))
               if (all(maxval(abs(by_variables), 1) < steepest*sizes)) return
            end associate
         end if
      end if
      status = status_ok
      do k = 1, size(y)
         call difference(self, problem, variables, y, k, plan, monitor, functionals, by_variables(k, :), status)
         if (status /= status_ok) return
      end do
   end subroutine differentiate

   !> The derivatives by y(k), from a line or a parabola through points within the bounds.
   recursive subroutine difference(self, problem, variables, y, k, plan, monitor, centre, slopes, status)
      class(evaluator_t), target, intent(inout) :: self
      class(dynamic_problem_t), target, intent(inout) :: problem
      type(variables_t), intent(in) :: variables
      real(wp), intent(in) :: y(:), centre(:)
      integer, intent(in) :: k
      type(plan_t), intent(in) :: plan
      class(monitor_t), intent(inout) :: monitor
      real(wp), intent(out) :: slopes(:)
      integer, intent(out) :: status
      integer, parameter :: multiples(4) = [1, -1, 2, -2]
      type(plan_t) :: moved_plan
      real(wp) :: moved(size(y)), chords(size(centre), 2), steps(2), step, room
      integer :: i, found

      room = variables%upper(k)/4 - variables%lower(k)/4
      step = max(self%settings%rtol, epsilon(step))**merge(1/3.0_wp, 0.5_wp, self%settings%central)/4
      step = min(self%widening*step*max(abs(y(k)), min(1.0_wp, 4*room)), room)
      status = status_ok
      moved = y
      moved_plan = plan
      found = 0
      do i = 1, size(multiples)
         moved(k) = y(k) + multiples(i)*step
         if (moved(k) < variables%lower(k) .or. moved(k) > variables%upper(k) .or. moved(k) == y(k)) cycle
         call variables%apply(moved, moved_plan)
         if (any(moved_plan%lengths < 0)) cycle
         call self%values(problem, moved_plan, monitor, slopes, status)
         if (must_unwind(status)) return
         if (status /= status_ok) cycle
         found = found + 1
         steps(found) = moved(k) - y(k)
         chords(:, found) = (slopes - centre)/steps(found)
         if (found == merge(2, 1, self%settings%central)) exit
      end do
      slopes = 0
      if (found == 0) return
      status = status_ok
      slopes = chords(:, 1)
      if (found == 2) slopes = (steps(2)*chords(:, 1) - steps(1)*chords(:, 2))/(steps(2) - steps(1))
   end subroutine difference

   subroutine count_calls(self)
      class(evaluator_t), intent(inout) :: self

      associate (motion => self%forward%motion, most => huge(1) - 2**30)
         self%counters%rates = min(self%counters%rates, most) + motion%n_rates
         self%counters%jacobians = min(self%counters%jacobians, most) + motion%n_jacobians
         motion%n_rates = 0
         motion%n_jacobians = 0
      end associate
   end subroutine count_calls
end module dynowrap_dyno_evaluator
