!> Looks around a stationary point, for a way down and for groups of unknowns that hardly show in the cost.
module dynowrap_dyno_surroundings
   use dynowrap_dynamic_problem, only: plan_t
   use dynowrap_dyno_checks, only: uneven_direction
   use dynowrap_dyno_sizes, only: pass_t
   use dynowrap_dyno_task, only: task_t
   use dynowrap_dyno_variables, only: variables_t
   use dynowrap_kinds, only: wp, infinity, is_finite
   use dynowrap_status, only: status_ok
   implicit none (type, external)
   private
   public :: look_around, settle_faint_groups

   real(wp), parameter :: far = 0.1_wp, near = 0.01_wp  !! In y. A cubic term shows at the one or the other.
   real(wp), parameter :: real_gain = 30  !! Times the allowance: more than errors in the cost and the rows explain.
   real(wp), parameter :: faint = 1e-3_wp  !! Of the largest effect. The tolerance leaves such a group three digits.
   real(wp), parameter :: settled = 1e-4_wp  !! Of a group's effect: slopes that add up to less are none.
   real(wp), parameter :: widest = 3000      !! Times the usual step of a difference: 2 % of an input's size.
   real(wp), parameter :: callback_tolerance = 1e-6_wp  !! Even such steps leave noise in the slopes.
   integer, parameter :: patience = 100      !! Iterations for one order of faint groups.
contains
   !> Move each group both ways. The plan becomes the first point that is feasible and clearly lower, if there is one.
   recursive subroutine look_around(task, plan, multipliers, allowance, effects, moved)
      class(task_t), intent(inout) :: task
      type(plan_t), intent(inout) :: plan
      real(wp), intent(in) :: multipliers(:), allowance
      real(wp), intent(out) :: effects(:)  !! Of each group on the terms of the Lagrangian, if it moved by its scale.
      logical, intent(out) :: moved
      real(wp) :: y(size(task%layout%unknowns)), direction(size(y)), steps(3), costs(3)
      type(pass_t) :: here, there
      integer :: i, k

      effects = 0
      moved = .false.
      call task%integrate(plan, here)
      y = task%layout%y_of(plan)
      do k = 1, size(effects)
         direction = merge(uneven_direction(task, y, far), 0.0_wp, task%layout%unknowns%group == task%layout%groups(k))
         steps = [far, -far, near]
         costs = infinity
         do i = 1, size(steps)
            if (i == 3 .and. costs(2) < costs(1)) steps(i) = -near
            call task%integrate(task%layout%plan_at(y + steps(i)*direction), there, most_steps=budget(here))
            if (there%status /= status_ok) cycle
            costs(i) = there%values(0)
            if (i < 3) effects(k) = max(effects(k), sum(abs([1.0_wp, multipliers]*(there%values - here%values)))/far**2)
            moved = is_feasible(task, there, allowance) .and. &
                    costs(i) < here%values(0) - real_gain*allowance*(sum(abs([1.0_wp, multipliers])*task%row_sizes()) &
                                                                     + abs(here%values(0)))
            if (moved) plan = there%plan
            if (moved) return
         end do
      end do
   end subroutine look_around

   !> A pass that needs more steps has strayed too far to tell anything.
   pure integer function budget(pass)
      type(pass_t), intent(in) :: pass

      budget = 10*min(pass%steps, 10**8) + 2000
   end function budget

   pure logical function is_feasible(task, pass, allowance)
      class(task_t), intent(in) :: task
      type(pass_t), intent(in) :: pass
      real(wp), intent(in) :: allowance

      is_feasible = pass%status == status_ok
      if (is_feasible) is_feasible = all([0.0_wp, task%problem%excess(pass%values)] <= allowance*task%row_sizes())
   end function is_feasible

   !> Optimise the groups whose effect is faint on the scale of that effect, with the others held; then the fainter.
   recursive subroutine settle_faint_groups(task, plan, multipliers, allowance, effects, last_iteration)
      class(task_t), target, intent(inout) :: task
      type(plan_t), intent(inout) :: plan
      real(wp), intent(in) :: multipliers(:), allowance, effects(:)
      integer, intent(in) :: last_iteration
      real(wp), allocatable :: values(:), gradients(:, :)
      real(wp) :: y(size(task%layout%unknowns)), slopes(size(y)), effect
      logical :: is_free(size(y)), was_noisy
      integer :: i

      was_noisy = task%noisy
      effect = maxval(effects)
      do while (any(effects > 0 .and. effects < faint*effect))
         effect = maxval(effects, effects < faint*effect)
         is_free = [(any(task%layout%groups == task%layout%unknowns(i)%group .and. effects <= effect &
                         .and. effects > 0) &
                     .or. task%layout%unknowns(i)%group == 0, i=1, size(y))]
         task%noisy = .true.
         task%widening = min((maxval(effects)/effect)**(1/3.0_wp), widest)
         y = task%layout%y_of(plan)
         call task%gradients(y, values, gradients)
         if (.not. all(is_finite(gradients))) exit
         slopes = matmul(gradients, [1.0_wp, -multipliers])/effect
         slopes = min(max(slopes, y - task%variables%upper), y - task%variables%lower)
         if (sum(abs(slopes), is_free) <= settled) cycle
         call optimise_some(task, is_free, effect, allowance, last_iteration, y)
         call accept(task, task%layout%plan_at(y), values(0), allowance, plan)
      end do
      task%widening = 1
      task%noisy = was_noisy
   end subroutine settle_faint_groups

   recursive subroutine optimise_some(task, is_free, effect, allowance, last_iteration, y)
      class(task_t), target, intent(inout) :: task
      logical, intent(in) :: is_free(:)
      real(wp), intent(in) :: effect, allowance
      integer, intent(in) :: last_iteration
      real(wp), intent(inout) :: y(:)
      real(wp) :: values(0:task%problem%n_constraints)
      real(wp), allocatable :: hessian(:, :)
      type(variables_t) :: some
      type(plan_t) :: plan
      integer :: i, status

      call task%tune_core()
      associate (core => task%core)
         core%settings%row_size(lbound(core%settings%row_size, 1)) = effect
         core%settings%tolerance = max(allowance, merge(0.0_wp, callback_tolerance, &
                                                        task%problem%description%is_exact()))
         core%settings%max_iterations = min(patience, last_iteration - core%counters%iterations)
         call move_alloc(core%hessian, hessian)
         allocate (core%hessian(size(y), size(y)), source=0.0_wp)
         do i = 1, size(y)
            core%hessian(i, i) = 1.0_wp/count(task%layout%unknowns%group == task%layout%unknowns(i)%group)
         end do
         some = task%variables
         where (.not. is_free) some%lower = y
         where (.not. is_free) some%upper = y
         plan = task%guess
         core%by_slopes = .true.
         call core%optimise(task%problem, some, y, plan, task%monitor, values, status)
         core%by_slopes = .false.
         call move_alloc(hessian, core%hessian)
      end associate
      call task%note(status)
   end subroutine optimise_some

   !> Take the other plan, unless the values show that it is worse.
   recursive subroutine accept(task, other, cost, allowance, plan)
      class(task_t), intent(inout) :: task
      type(plan_t), intent(in) :: other
      real(wp), intent(in) :: cost, allowance
      type(plan_t), intent(inout) :: plan
      type(pass_t) :: pass

      call task%integrate(other, pass)
      if (.not. is_feasible(task, pass, allowance)) return
      if (pass%values(0) > cost + allowance*(task%sizes%cost + abs(cost))) return
      plan = other
   end subroutine accept
end module dynowrap_dyno_surroundings
