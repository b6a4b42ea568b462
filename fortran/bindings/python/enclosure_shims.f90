!> A traced model on intervals, for the tests. Each call starts afresh.
module dynowrap_enclosure_shims
   use, intrinsic :: iso_c_binding, only: c_double, c_int, c_int64_t
   use dynowrap_enclosure, only: enclosure_t
   use dynowrap_intervals, only: interval_t
   use dynowrap_model, only: model_t
   use dynowrap_model_shims, only: model_at
   use dynowrap_status, only: status_bad_argument, status_ok
   use dynowrap_traced_model, only: traced_model_t
   implicit none (type, external)
   private
   public :: enclosure_bounds, enclosure_tests
contains
   subroutine start(enclosure, handle, status)
      type(enclosure_t), intent(out) :: enclosure
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(out) :: status
      class(model_t), pointer :: model

      status = status_bad_argument
      model => model_at(handle)
      select type (model)
      type is (traced_model_t)
         call enclosure%start(model%graph, model%outputs, status)
      end select
   end subroutine start

   elemental type(interval_t) function interval(low, high)
      real(c_double), intent(in) :: low, high

      interval = interval_t(low, high)
   end function interval

   !> Over the box if the radius is zero, and otherwise along a path.
   subroutine enclosure_bounds(handle, n_in, lower, upper, centre, least_slope, most_slope, radius, n_out, low, high, &
                               undefined, switching, slope_low, slope_high, status) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: n_in, n_out
      real(c_double), intent(in) :: lower(n_in), upper(n_in), centre(n_in), least_slope(n_in), most_slope(n_in), radius
      real(c_double), intent(out) :: low(n_out), high(n_out), slope_low(n_out), slope_high(n_out)
      integer(c_int), intent(out) :: undefined(n_out), switching(n_out), status
      type(enclosure_t) :: enclosure
      type(interval_t) :: bounds(n_out), slopes(n_out)
      logical :: flags(n_out)

      call start(enclosure, handle, status)
      if (status /= status_ok) return
      if (radius == 0) then
         call enclosure%over_box(interval(lower, upper), bounds)
      else
         call enclosure%along_path(interval(lower, upper), centre, interval(least_slope, most_slope), radius, bounds)
      end if
      call enclosure%output_slopes(slopes)
      call enclosure%switching_outputs(flags)
      low = bounds%low
      high = bounds%high
      slope_low = slopes%low
      slope_high = slopes%high
      undefined = merge(1, 0, bounds%undefined)
      switching = merge(1, 0, flags)
   end subroutine enclosure_bounds

   !> Which tests can change in the box, and their state at x. There must be `room` for all `n_tests`.
   subroutine enclosure_tests(handle, n_in, lower, upper, x, room, n_tests, changing, is_jump, arguments, sides, &
                              status) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: n_in, room
      real(c_double), intent(in) :: lower(n_in), upper(n_in), x(n_in)
      integer(c_int), intent(out) :: n_tests, changing(room), is_jump(room), status
      real(c_double), intent(out) :: arguments(room), sides(room)
      type(enclosure_t) :: enclosure
      type(interval_t) :: no_bounds(0)
      logical :: flags(room)

      call start(enclosure, handle, status)
      n_tests = enclosure%n_tests
      if (n_tests > room) status = status_bad_argument
      if (status /= status_ok) return
      call enclosure%over_box(interval(lower, upper), no_bounds)
      call enclosure%changing_tests(flags(:n_tests))
      call enclosure%tests_at(x, arguments(:n_tests), sides(:n_tests))
      changing(:n_tests) = merge(1, 0, flags(:n_tests))
      is_jump(:n_tests) = merge(1, 0, enclosure%is_jump)
   end subroutine enclosure_tests
end module dynowrap_enclosure_shims
