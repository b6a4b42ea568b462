!> Python's way into the method of seeking principal planes. `dynowrap._seek.run` describes the shared arguments.
module dynowrap_seek_shims
   use, intrinsic :: iso_c_binding, only: c_double, c_int, c_int64_t
   use dynowrap_fixed_step_index, only: fixed_step_index_t
   use dynowrap_kinds, only: wp, not_a_number
   use dynowrap_model, only: model_t
   use dynowrap_model_shims, only: model_at
   use dynowrap_python_host, only: python_monitor, python_monitor_t
   use dynowrap_seek, only: seek, seek_counts_t, seek_settings_t
   use dynowrap_status, only: status_aborted
   use dynowrap_supplied_objective, only: supplied_objective_t
   implicit none (type, external)
   private
   public :: seek_set_ranges, seek_function, seek_fixed_steps, run_seek, model_or_null
contains
   subroutine seek_set_ranges(handle, n, ranges) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: n
      real(c_double), intent(in) :: ranges(n, 3)
      class(model_t), pointer :: model

      model => model_at(handle)
      call set_ranges(model, ranges)
   end subroutine seek_set_ranges

   subroutine set_ranges(model, ranges)
      class(model_t), intent(inout) :: model
      real(wp), intent(in) :: ranges(:, :)

      model%lower = ranges(:, 1)
      model%upper = ranges(:, 2)
      model%typical = ranges(:, 3)
   end subroutine set_ranges

   function model_or_null(handle) result(model)
      integer(c_int64_t), intent(in) :: handle
      class(model_t), pointer :: model

      model => null()
      if (handle /= 0) model => model_at(handle)
   end function model_or_null

   recursive subroutine run_seek(objective, monitor, x, ranges, levels, limits, figures, tally)
      class(model_t), intent(inout) :: objective
      type(python_monitor_t), target, intent(inout) :: monitor
      real(wp), target, intent(inout) :: x(:)
      real(wp), intent(in) :: ranges(:, :), levels(3)
      integer, intent(in) :: limits(5)
      real(wp), intent(out) :: figures(:)
      integer, intent(out) :: tally(5)
      type(seek_counts_t) :: counts
      integer :: j, m, status

      m = size(x)
      call objective%set_shape(spread(.true., 1, m), 1)
      objective%rows = spread(1, 1, m)
      objective%columns = [(j, j=1, m)]
      call set_ranges(objective, ranges)
      call seek(objective, seek_settings_t(levels(1), levels(2), levels(3), limits(1), limits(2), &
                                           limits(3) /= 0, limits(4) /= 0, limits(5) /= 0), &
                monitor, x, figures(1), figures(2:1 + m), figures(2 + m:), counts, status)
      tally = [status, counts%iterations, counts%values, counts%gradients, counts%hessians]
   end subroutine run_seek

   recursive subroutine seek_function(handles, m, x, ranges, levels, limits, observer, time_left, quiet_time, &
                                      figures, tally) bind(c)
      integer(c_int64_t), intent(in) :: handles(3), observer  !! The function, its gradient or 0, its Hessian or 0.
      integer(c_int), intent(in) :: m, limits(5)
      real(c_double), target, intent(inout) :: x(m)
      real(c_double), intent(in) :: ranges(m, 3), levels(3), time_left, quiet_time
      real(c_double), intent(out) :: figures(1 + 2*m)
      integer(c_int), intent(out) :: tally(5)
      type(supplied_objective_t) :: objective
      type(python_monitor_t), target :: monitor

      objective%function => model_at(handles(1))
      objective%gradient => model_or_null(handles(2))
      objective%second => model_or_null(handles(3))
      objective%exact = objective%function%exact .or. associated(objective%gradient)
      monitor = python_monitor(observer, time_left, quiet_time)
      objective%monitor => monitor
      call run_seek(objective, monitor, x, ranges, levels, limits, figures, tally)
   end subroutine seek_function

   recursive subroutine seek_fixed_steps(handles, integral, span, steps, n, n_given, given, places, m, x, ranges, &
                                         levels, limits, observer, time_left, quiet_time, figures, tally, &
                                         response) bind(c)
      integer(c_int64_t), intent(in) :: handles(2), observer  !! The dynamics and the index's term.
      integer(c_int), intent(in) :: integral, steps, n, n_given, m, places(m), limits(5)
      real(c_double), target, intent(inout) :: x(m)
      real(c_double), intent(in) :: span(2), given(n_given), ranges(m, 3), levels(3), time_left, quiet_time
      real(c_double), intent(out) :: figures(1 + 2*m)
      integer(c_int), intent(out) :: tally(5)
      real(c_double), target, intent(out) :: response(n, steps + 1)
      type(fixed_step_index_t) :: objective
      type(python_monitor_t), target :: monitor
      real(wp) :: value(1)
      integer :: status

      monitor = python_monitor(observer, time_left, quiet_time)
      objective%equations%monitor => monitor
      objective%equations%dynamics => model_at(handles(1))
      objective%term => model_at(handles(2))
      objective%exact = objective%term%exact .and. objective%equations%dynamics%exact
      objective%integral = integral /= 0
      objective%t0 = span(1)
      objective%tf = span(2)
      objective%steps = steps
      call objective%set_unknowns(given, places, spread(.false., 1, m))
      call run_seek(objective, monitor, x, ranges, levels, limits, figures, tally)
      if (tally(1) == status_aborted) return
      monitor = python_monitor(0_c_int64_t, huge(1.0_wp), 0.0_wp)  ! The response outlasts the time limit.
      response = not_a_number
      objective%response => response
      call objective%evaluate(x, value, status)
   end subroutine seek_fixed_steps
end module dynowrap_seek_shims
