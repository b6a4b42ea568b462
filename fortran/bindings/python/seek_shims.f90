!> Python's way into the method of seeking principal planes.
module dynowrap_seek_shims
   use, intrinsic :: iso_c_binding, only: c_bool, c_double, c_int, c_int64_t
   use dynowrap_fixed_step_index, only: fixed_step_index_t
   use dynowrap_judge, only: standard_t
   use dynowrap_kinds, only: wp, not_a_number
   use dynowrap_model, only: model_t
   use dynowrap_model_shims, only: model_at
   use dynowrap_monitor, only: patient_monitor_t
   use dynowrap_problem_shims, only: held_problem_t, problem_at
   use dynowrap_python_host, only: python_monitor, python_monitor_t
   use dynowrap_seek, only: seek, seek_counts_t, seek_settings_t
   use dynowrap_seek_engine, only: solve_by_seek
   use dynowrap_status, only: status_aborted
   use dynowrap_supplied_objective, only: supplied_objective_t
   implicit none (type, external)
   private
   public :: seek_set_ranges, seek_function, seek_fixed_steps, seek_solve
contains
   subroutine seek_set_ranges(handle, n, lower, upper, typical) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: n
      real(c_double), intent(in) :: lower(n), upper(n), typical(n)
      class(model_t), pointer :: model

      model => model_at(handle)
      model%lower = lower
      model%upper = upper
      model%typical = typical
   end subroutine seek_set_ranges

   !> x is changed in place, so that the observer can read it.
   recursive subroutine seek_function(objective, first, second, m, x, lower, upper, typical, gradient_tolerance, &
                                      estimate, max_iterations, max_values, observer, time_left, quiet_time, least, &
                                      gradient, eigenvalues, status, iterations, values, gradients, hessians) bind(c)
      integer(c_int64_t), intent(in) :: objective, first, second, observer  !! Its derivatives may be 0.
      integer(c_int), intent(in) :: m, max_iterations, max_values
      real(c_double), target, intent(inout) :: x(m)
      real(c_double), intent(in) :: lower(m), upper(m), typical(m), gradient_tolerance, estimate, time_left, quiet_time
      real(c_double), intent(out) :: least, gradient(m), eigenvalues(m)
      integer(c_int), intent(out) :: status, iterations, values, gradients, hessians
      type(supplied_objective_t) :: supplied
      type(python_monitor_t), target :: monitor
      type(seek_counts_t) :: counts

      monitor = python_monitor(observer, time_left, quiet_time)
      supplied%monitor => monitor
      supplied%function => model_at(objective)
      if (first /= 0) supplied%gradient => model_at(first)
      if (second /= 0) supplied%second => model_at(second)
      supplied%exact = supplied%function%exact .or. first /= 0
      call supplied%set_range(lower, upper, typical)
      call seek(supplied, seek_settings_t(gradient_tolerance, estimate, max_iterations=max_iterations, &
                                          max_values=max_values, closing_hessian=second == 0), &
                monitor, x, least, gradient, eigenvalues, counts, status)
      call hand_over(counts, iterations, values, gradients, hessians)
   end subroutine seek_function

   !> The unknowns x are the last entries of x0, then p.
   recursive subroutine seek_fixed_steps(dynamics, term, integral, t0, tf, steps, n, x0, n_p, p, m, x, lower, upper, &
                                         typical, gradient_tolerance, estimate, max_iterations, max_values, observer, &
                                         time_left, quiet_time, least, gradient, eigenvalues, status, iterations, &
                                         values, gradients, hessians, response) bind(c)
      integer(c_int64_t), intent(in) :: dynamics, term, observer
      logical(c_bool), intent(in) :: integral
      integer(c_int), intent(in) :: steps, n, n_p, m, max_iterations, max_values
      real(c_double), target, intent(inout) :: x(m)
      real(c_double), intent(in) :: t0, tf, x0(n), p(n_p), lower(m), upper(m), typical(m)
      real(c_double), intent(in) :: gradient_tolerance, estimate, time_left, quiet_time
      real(c_double), intent(out) :: least, gradient(m), eigenvalues(m)
      integer(c_int), intent(out) :: status, iterations, values, gradients, hessians
      real(c_double), target, intent(out) :: response(n, steps + 1)
      type(fixed_step_index_t), target :: index
      type(python_monitor_t), target :: monitor
      type(patient_monitor_t), target :: patient
      type(seek_counts_t) :: counts
      real(wp) :: again(1)
      integer :: ignored

      monitor = python_monitor(observer, time_left, quiet_time)
      index%integral = integral
      index%tf = tf
      index%steps = steps
      call index%state(model_at(dynamics), model_at(term), t0, x0, p, m - n_p, monitor)
      call index%set_range(lower, upper, typical)
      call seek(index, seek_settings_t(gradient_tolerance, estimate, max_iterations=max_iterations, &
                                       max_values=max_values, joint=.true.), &
                monitor, x, least, gradient, eigenvalues, counts, status)
      call hand_over(counts, iterations, values, gradients, hessians)
      if (status == status_aborted) return
      patient%host => monitor  ! The response outlasts the time limit.
      index%monitor => patient
      response = not_a_number
      index%response => response
      call index%evaluate(x, again, ignored)
   end subroutine seek_fixed_steps

   pure subroutine hand_over(counts, iterations, values, gradients, hessians)
      type(seek_counts_t), intent(in) :: counts
      integer, intent(out) :: iterations, values, gradients, hessians

      iterations = counts%iterations
      values = counts%values
      gradients = counts%gradients
      hessians = counts%hessians
   end subroutine hand_over

   recursive subroutine seek_solve(handle, tol, rtol, atol, max_step, max_iterations, observer, time_left, &
                                   quiet_time) bind(c)
      integer(c_int64_t), intent(in) :: handle, observer
      real(c_double), intent(in) :: tol, rtol, atol, max_step, time_left, quiet_time
      integer(c_int), intent(in) :: max_iterations
      type(held_problem_t), pointer :: problem
      type(python_monitor_t) :: monitor

      problem => problem_at(handle)
      monitor = python_monitor(observer, time_left, quiet_time)
      call solve_by_seek(problem%description, problem%start, standard_t(tol, rtol, atol, max_step), max_iterations, &
                         monitor, problem%outcome)
   end subroutine seek_solve
end module dynowrap_seek_shims
