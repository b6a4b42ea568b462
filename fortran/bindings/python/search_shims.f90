!> DOP0's search along the gradient, and SEARCH's within an interval.
module dynowrap_search_shims
   use, intrinsic :: iso_c_binding, only: c_double, c_int, c_int64_t
   use dynowrap_dop0, only: dop0, dop0_point_t, dop0_problem_t
   use dynowrap_model, only: model_t
   use dynowrap_model_shims, only: model_at
   use dynowrap_python_host, only: python_monitor, python_monitor_t
   use dynowrap_section_search, only: section_plan_t, section_search, section_t
   implicit none (type, external)
   private
   public :: dop0_solve, search_interval
contains
   !> The first four are handles of models; that of a Jacobian may be 0.
   recursive subroutine dop0_solve(step, step_jacobian, phi, phi_jacobian, n, x0, m, steps, guess, factor, tolerance, &
                                   max_iterations, observer, time_left, quiet_time, u, x, costate0, cost, history, &
                                   iterations, status) bind(c)
      integer(c_int64_t), intent(in) :: step, step_jacobian, phi, phi_jacobian, observer
      integer(c_int), intent(in) :: n, m, steps, max_iterations
      real(c_double), intent(in) :: x0(n), guess(m, steps), factor, tolerance, time_left, quiet_time
      real(c_double), intent(out) :: u(m, steps), x(n, steps + 1), costate0(n), cost, history(2, max_iterations)
      integer(c_int), intent(out) :: iterations, status
      type(dop0_problem_t) :: problem
      type(dop0_point_t) :: best
      type(python_monitor_t) :: monitor

      monitor = python_monitor(observer, time_left, quiet_time)
      problem%step%model => model_at(step)
      problem%step%derivative => model_at(step_jacobian)
      problem%phi%model => model_at(phi)
      problem%phi%derivative => model_at(phi_jacobian)
      problem%x0 = x0
      problem%factor = factor
      problem%tolerance = tolerance
      call dop0(problem, guess, monitor, best, history, iterations, status)
      cost = best%phi
      if (.not. allocated(best%costate0)) return
      u = best%u
      x = best%x
      costate0 = best%costate0
   end subroutine dop0_solve

   !> Narrows the interval from `lower` to `upper` down to that from `left` to `right`.
   recursive subroutine search_interval(handle, rule, max_evaluations, lower, upper, width, first_ratio, observer, &
                                        time_left, quiet_time, left, right, best, least_loss, status) bind(c)
      integer(c_int64_t), intent(in) :: handle, observer
      integer(c_int), intent(in) :: rule, max_evaluations
      real(c_double), intent(in) :: lower, upper, width, first_ratio, time_left, quiet_time
      real(c_double), intent(out) :: left, right, best, least_loss
      integer(c_int), intent(out) :: status
      class(model_t), pointer :: loss
      type(python_monitor_t) :: monitor
      type(section_t) :: section

      loss => model_at(handle)
      monitor = python_monitor(observer, time_left, quiet_time)
      section = section_t(lower=lower, upper=upper)
      call section_search(loss, section_plan_t(rule, max_evaluations, width, first_ratio), section, monitor, status)
      left = section%lower
      right = section%upper
      best = section%best
      least_loss = section%loss
   end subroutine search_interval
end module dynowrap_search_shims
