!> The objective of a fit, which Python owns through a handle. Python checks all sizes and indices.
module dynowrap_fit_shims
   use, intrinsic :: iso_c_binding, only: c_double, c_f_pointer, c_int, c_int64_t, c_loc, c_null_ptr
   use dynowrap_loss, only: loss_t
   use dynowrap_marquardt, only: minimise, search_t
   use dynowrap_fit_objective, only: objective_t
   use dynowrap_kinds, only: wp
   use dynowrap_model_shims, only: model_at
   use dynowrap_python_host, only: python_monitor, python_monitor_t
   use dynowrap_status, only: status_ok, status_too_large
   implicit none (type, external)
   private
   public :: fit_new, fit_free, fit_set_run, fit_configure, fit_minimise, fit_simulate, fit_loss
contains
   function objective_at(handle) result(objective)
      integer(c_int64_t), intent(in) :: handle
      type(objective_t), pointer :: objective

      call c_f_pointer(transfer(handle, c_null_ptr), objective)
   end function objective_at

   !> `models`: dynamics, observe, then the condition, jump and direction of each event. 0 stands for no model.
   subroutine fit_new(length, models, algebraic, discrete, runs, handle) bind(c)
      integer(c_int), intent(in) :: length, algebraic, discrete, runs
      integer(c_int64_t), intent(in) :: models(length)
      integer(c_int64_t), intent(out) :: handle
      type(objective_t), pointer :: objective
      integer :: k, failure

      handle = 0
      allocate (objective, stat=failure)
      if (failure /= 0) return
      allocate (objective%runs(runs), objective%sweep%plant%events((length - 2)/3), stat=failure)
      if (failure /= 0) deallocate (objective)
      if (failure /= 0) return
      associate (plant => objective%sweep%plant)
         plant%algebraic = algebraic
         plant%discrete = discrete /= 0
         plant%dynamics => model_at(models(1))
         if (models(2) /= 0) plant%observe => model_at(models(2))
         do k = 1, size(plant%events)
            plant%events(k)%condition => model_at(models(3*k))
            if (models(3*k + 1) /= 0) plant%events(k)%jump => model_at(models(3*k + 1))
            plant%events(k)%direction = int(models(3*k + 2))
         end do
      end associate
      handle = transfer(c_loc(objective), handle)
   end subroutine fit_new

   subroutine fit_free(handle) bind(c)
      integer(c_int64_t), intent(in) :: handle
      type(objective_t), pointer :: objective

      objective => objective_at(handle)
      deallocate (objective)
   end subroutine fit_free

   !> `sizes`: states, parameters, inputs, coefficients of an input, pieces, outputs and times.
   !> `reals` and `integers` hold the run's arrays one after another, in the order of `run_t`.
   subroutine fit_set_run(handle, which, initial, sizes, reals, integers, status) bind(c)
      !f2py integer, intent(in) :: integers(*)
      !f2py double precision, intent(in) :: reals(*)
      integer(c_int64_t), intent(in) :: handle, initial
      integer(c_int), intent(in) :: which, sizes(7), integers(2*sizes(1) + sizes(2))
      real(c_double), intent(in) :: reals(3*sizes(1) + sizes(2) + sizes(5) + 1 + product(sizes(3:5)) &
                                          + sizes(7) + 2*sizes(6)*sizes(7))
      integer(c_int), intent(out) :: status
      type(objective_t), pointer :: objective
      integer :: at

      objective => objective_at(handle)
      associate (run => objective%runs(which), n => sizes(1), n_p => sizes(2))
         allocate (run%x0(n), run%p(n_p), run%sizes(n), run%knots(sizes(5) + 1), run%end_weights(n), &
                   run%inputs(sizes(3), sizes(4), sizes(5)), run%times(sizes(7)), run%measured(sizes(6), sizes(7)), &
                   run%weights(sizes(6), sizes(7)), stat=status)
         if (status /= 0) status = status_too_large
         if (status /= status_ok) return
         if (initial /= 0) run%initial => model_at(initial)
         run%x0_unknown = integers(:n)
         run%p_unknown = integers(n + 1:n + n_p)
         run%end_unknown = integers(n + n_p + 1:)
         at = 0
         call take(reals, at, n, run%x0)
         call take(reals, at, n_p, run%p)
         call take(reals, at, n, run%sizes)
         call take(reals, at, size(run%knots), run%knots)
         call take(reals, at, size(run%inputs), run%inputs)
         call take(reals, at, size(run%times), run%times)
         call take(reals, at, size(run%measured), run%measured)
         call take(reals, at, size(run%weights), run%weights)
         call take(reals, at, n, run%end_weights)
      end associate
   end subroutine fit_set_run

   pure subroutine take(reals, at, length, array)
      real(wp), intent(in) :: reals(:)
      integer, intent(inout) :: at
      integer, intent(in) :: length
      real(wp), intent(out) :: array(length)

      array = reals(at + 1:at + length)
      at = at + length
   end subroutine take

   !> `tolerances`: relative ones of the states and of the sensitivities, the floor, then absolute ones or zeros.
   subroutine fit_configure(handle, length, tolerances, most_steps, by_differences, loss, loss_scale) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: length, most_steps, by_differences, loss
      real(c_double), intent(in) :: tolerances(length), loss_scale
      type(objective_t), pointer :: objective

      objective => objective_at(handle)
      if (objective%sweep%tolerances%rtol /= tolerances(1)) objective%swept = .false.
      if (objective%sweep%tolerances%floor /= tolerances(3)) objective%swept = .false.
      if (objective%by_differences .neqv. by_differences /= 0) objective%swept = .false.
      objective%sweep%tolerances%rtol = tolerances(1)
      objective%sweep%tolerances%sensitivity_rtol = tolerances(2)
      objective%sweep%tolerances%floor = tolerances(3)
      objective%sweep%tolerances%atol = tolerances(4:)
      objective%most_steps = most_steps
      objective%by_differences = by_differences /= 0
      objective%loss = loss_t(loss, loss_scale)
   end subroutine fit_configure

   !> `limits`: scale, lower and upper bound, and 1 for a logarithmic unknown. `goals`: tolerance, slack and noise.
   !> `counts`: limited unknowns, iterations so far and their limit.
   recursive subroutine fit_minimise(handle, n, guess, limits, goals, counts, observer, time_left, quiet_time, x, &
                                     cost, iterations, status) bind(c)
      integer(c_int64_t), intent(in) :: handle, observer
      integer(c_int), intent(in) :: n, counts(3)
      real(c_double), intent(in) :: guess(n), limits(n, 4), goals(3), time_left, quiet_time
      real(c_double), intent(out) :: x(n), cost
      integer(c_int), intent(out) :: iterations, status
      type(objective_t), pointer :: objective
      type(python_monitor_t) :: monitor
      type(search_t) :: search

      objective => objective_at(handle)
      monitor = python_monitor(observer, time_left, quiet_time)
      call objective%reset(limits(:, 1), limits(:, 2), limits(:, 3))
      search%lower = limits(:, 2)
      search%upper = limits(:, 3)
      search%logarithmic = limits(:, 4) /= 0
      search%tolerance = goals(1)
      search%slack = goals(2)
      search%noise = goals(3)
      search%limited = counts(1)
      search%iterations = counts(2)
      search%max_iterations = counts(3)
      x = guess
      call minimise(objective, search, x, monitor, status)
      cost = search%cost
      iterations = search%iterations
   end subroutine fit_minimise

   !> One run. `samples` has room for the values, and for their derivatives if `copies` is more than 1.
   !> `states`: the first, then the last and its derivatives.
   recursive subroutine fit_simulate(handle, which, n, x, limits, outputs, copies, times, n_x, observer, time_left, &
                                     quiet_time, samples, states, reached, status) bind(c)
      integer(c_int64_t), intent(in) :: handle, observer
      integer(c_int), intent(in) :: which, n, outputs, copies, times, n_x
      real(c_double), intent(in) :: x(n), limits(n, 4), time_left, quiet_time
      real(c_double), intent(out) :: samples(outputs, copies, times), states(n_x, 0:copies), reached
      integer(c_int), intent(out) :: status
      type(objective_t), pointer :: objective
      type(python_monitor_t) :: monitor

      objective => objective_at(handle)
      monitor = python_monitor(observer, time_left, quiet_time)
      status = status_ok
      if (objective%swept) objective%swept = all(x == objective%unknowns%values)
      if (.not. (objective%swept .and. copies > 1 .and. which == size(objective%runs))) then
         call objective%reset(limits(:, 1), limits(:, 2), limits(:, 3))
         call objective%move_to(x)
         call objective%simulate(which, copies > 1, monitor, status)
      end if
      reached = objective%sweep%t
      if (status /= status_ok) return
      samples = objective%sweep%samples
      states(:, 0) = objective%sweep%x0
      states(:, 1:) = objective%sweep%y
   end subroutine fit_simulate

   subroutine fit_loss(form, scale, n, residuals, losses, weights) bind(c)
      integer(c_int), intent(in) :: form, n
      real(c_double), intent(in) :: scale, residuals(n)
      real(c_double), intent(out) :: losses(n), weights(n)
      type(loss_t) :: loss

      loss = loss_t(form, scale)
      call loss%apply(residuals, losses, weights)
   end subroutine fit_loss
end module dynowrap_fit_shims
