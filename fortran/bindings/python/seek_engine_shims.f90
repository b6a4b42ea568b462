!> The index of a `Problem`, which Python owns through a handle, for `method="seek"`.
module dynowrap_seek_engine_shims
   use, intrinsic :: iso_c_binding, only: c_double, c_f_pointer, c_int, c_int64_t, c_loc, c_null_ptr
   use dynowrap_controlled_index, only: controlled_index_t
   use dynowrap_kinds, only: not_a_number
   use dynowrap_model_shims, only: model_at
   use dynowrap_python_host, only: python_monitor, python_monitor_t
   use dynowrap_response_record, only: response_record_t
   use dynowrap_seek_shims, only: model_or_null, run_seek
   use dynowrap_status, only: status_ok
   implicit none (type, external)
   private
   public :: seek_index_new, seek_index_set_term, seek_index_set, seek_index_free
   public :: seek_index_minimise, seek_index_replay
contains
   function index_at(handle) result(objective)
      integer(c_int64_t), intent(in) :: handle
      type(controlled_index_t), pointer :: objective

      call c_f_pointer(transfer(handle, c_null_ptr), objective)
   end function index_at

   subroutine seek_index_new(models, n_terms, exact, algebraic, cost_sign, n_stops, stops, n_periodic, periodic, &
                             handle) bind(c)
      integer(c_int64_t), intent(in) :: models(3)  !! The dynamics, the running cost or 0, the initial state or 0.
      integer(c_int), intent(in) :: n_terms, exact, algebraic, n_stops, n_periodic, periodic(n_periodic)
      real(c_double), intent(in) :: cost_sign, stops(n_stops)
      integer(c_int64_t), intent(out) :: handle
      type(controlled_index_t), pointer :: objective

      allocate (objective)
      objective%equations%dynamics => model_at(models(1))
      objective%equations%integrand => model_or_null(models(2))
      objective%initial => model_or_null(models(3))
      objective%exact = exact /= 0
      objective%algebraic = algebraic
      objective%cost_sign = cost_sign
      objective%stops = stops
      objective%periodic = periodic
      allocate (objective%terms(n_terms))
      handle = transfer(c_loc(objective), handle)
   end subroutine seek_index_new

   !> Without targets the term is a cost.
   subroutine seek_index_set_term(handle, place, model, position, n, targets) bind(c)
      integer(c_int64_t), intent(in) :: handle, model
      integer(c_int), intent(in) :: place, position, n
      real(c_double), intent(in) :: targets(n)
      type(controlled_index_t), pointer :: objective

      objective => index_at(handle)
      objective%terms(place)%model => model_at(model)
      objective%terms(place)%stop = position
      if (n > 0) objective%terms(place)%targets = targets
   end subroutine seek_index_set_term

   subroutine seek_index_set(handle, n_given, given, m, places, n_marks, logarithmic, rtol, n, atol) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: n_given, m, places(m), n_marks, logarithmic(n_marks), n
      real(c_double), intent(in) :: given(n_given), rtol, atol(n)
      type(controlled_index_t), pointer :: objective

      objective => index_at(handle)
      call objective%set_unknowns(given, places, logarithmic /= 0)
      objective%rtol = rtol
      objective%atol = atol
   end subroutine seek_index_set

   subroutine seek_index_free(handle) bind(c)
      integer(c_int64_t), intent(in) :: handle
      type(controlled_index_t), pointer :: objective

      objective => index_at(handle)
      deallocate (objective)
   end subroutine seek_index_free

   recursive subroutine seek_index_minimise(handle, m, x, ranges, levels, limits, observer, time_left, quiet_time, &
                                            figures, tally) bind(c)
      integer(c_int64_t), intent(in) :: handle, observer
      integer(c_int), intent(in) :: m, limits(5)
      real(c_double), target, intent(inout) :: x(m)
      real(c_double), intent(in) :: ranges(m, 3), levels(3), time_left, quiet_time
      real(c_double), intent(out) :: figures(1 + 2*m)
      integer(c_int), intent(out) :: tally(5)
      type(controlled_index_t), pointer :: objective
      type(python_monitor_t), target :: monitor

      objective => index_at(handle)
      monitor = python_monitor(observer, time_left, quiet_time)
      objective%equations%monitor => monitor
      call run_seek(objective, monitor, x, ranges, levels, limits, figures, tally)
      objective%equations%monitor => null()
   end subroutine seek_index_minimise

   !> One integration. `figures` are the index, the time reached and the residuals; `tally` the status and the knots.
   recursive subroutine seek_index_replay(handle, m, x, n, n_grid, grid, rows, room, observer, time_left, &
                                          quiet_time, states, knots, figures, tally) bind(c)
      integer(c_int64_t), intent(in) :: handle, observer
      integer(c_int), intent(in) :: m, n, n_grid, rows, room
      real(c_double), intent(in) :: x(m), time_left, quiet_time
      real(c_double), target, intent(in) :: grid(n_grid)
      real(c_double), target, intent(out) :: states(n, n_grid), knots(1 + 2*n, room)
      real(c_double), intent(out) :: figures(2 + rows)
      integer(c_int), intent(out) :: tally(2)
      type(controlled_index_t), pointer :: objective
      type(python_monitor_t), target :: monitor
      type(response_record_t), target :: record

      objective => index_at(handle)
      monitor = python_monitor(observer, time_left, quiet_time)
      states = not_a_number
      record%grid => grid
      record%states => states
      record%knots => knots
      objective%equations%monitor => monitor
      objective%record => record
      call objective%evaluate(x, figures(1:1), tally(1))
      objective%record => null()
      objective%equations%monitor => null()
      if (tally(1) == status_ok) then
         figures(3:) = objective%residuals
      else
         figures = not_a_number
      end if
      figures(2) = objective%reached
      tally(2) = record%wanted
   end subroutine seek_index_replay
end module dynowrap_seek_engine_shims
