!> A fit that Python owns by handle. Python checks all sizes and indices, and counts experiments from 1.
module dynowrap_fit_shims
   use, intrinsic :: iso_c_binding, only: c_bool, c_double, c_f_pointer, c_int, c_int64_t, c_loc, c_null_ptr
   use dynowrap_fit_diagnosis, only: is_within_noise, unexplained_share
   use dynowrap_fit_experiment, only: fit_unknowns_t
   use dynowrap_fit_profile, only: profile_interval
   use dynowrap_fit_response, only: recipe_t, simulator_t
   use dynowrap_fit_segments, only: cut_at
   use dynowrap_fit_strategy, only: fit_strategy_t
   use dynowrap_loss, only: loss_t
   use dynowrap_problem_shims, only: held_problem_t, problem_at
   use dynowrap_python_host, only: python_monitor, python_monitor_t
   use dynowrap_status, only: status_ok, status_too_large
   implicit none (type, external)
   private
   public :: fit_new, fit_free, fit_set_experiment, fit_cut, fit_search, fit_evaluate, fit_profile, fit_figures, &
             fit_rows, fit_response, fit_nodes, fit_influence

   type, extends(fit_strategy_t) :: held_fit_t
      type(simulator_t) :: simulator
      type(python_monitor_t) :: host
   end type held_fit_t
contains
   function fit_at(handle) result(fit)
      integer(c_int64_t), intent(in) :: handle
      type(held_fit_t), pointer :: fit

      call c_f_pointer(transfer(handle, c_null_ptr), fit)
   end function fit_at

   !> The problem's description is copied, and its models must outlive the fit.
   subroutine fit_new(problem, observe, experiments, n, x, lower, upper, logarithmic, is_parameter, signal, has_sigma, &
                      loss, f_scale, rtol, atol, floor, by_differences, stiffness, keen, audited, max_step, &
                      handle) bind(c)
      integer(c_int64_t), intent(in) :: problem
      integer(c_int), intent(in) :: observe, experiments, n, loss
      real(c_double), intent(in) :: x(n), lower(n), upper(n), signal, f_scale, rtol, atol, floor, stiffness, max_step
      logical(c_bool), intent(in) :: logarithmic(n), is_parameter(n), has_sigma, by_differences, keen, audited
      integer(c_int64_t), intent(out) :: handle
      type(held_problem_t), pointer :: held
      type(held_fit_t), pointer :: fit

      held => problem_at(problem)
      allocate (fit)
      fit%simulator%description = held%description
      fit%simulator%observe = observe
      fit%monitor => fit%host
      fit%guess = x
      fit%best%x = x
      fit%asked = recipe_t(rtol, atol, floor, logical(by_differences), stiffness, logical(keen), logical(audited), &
                           min(max_step, huge(max_step)))
      fit%objective%simulator => fit%simulator
      fit%objective%unknowns = fit_unknowns_t(merge(0*x, abs(x), logarithmic), lower, upper)
      fit%objective%unknowns%logarithmic = logarithmic
      fit%objective%unknowns%is_parameter = is_parameter
      fit%objective%loss = loss_t(loss, f_scale)
      fit%objective%recipe = fit%asked
      fit%objective%signal = signal
      fit%objective%has_sigma = has_sigma
      allocate (fit%objective%experiments(experiments))
      handle = transfer(c_loc(fit), handle)
   end subroutine fit_new

   subroutine fit_free(handle) bind(c)
      integer(c_int64_t), intent(in) :: handle
      type(held_fit_t), pointer :: fit

      fit => fit_at(handle)
      deallocate (fit)
   end subroutine fit_free

   subroutine fit_set_experiment(handle, which, initial, n, x0, x0_unknown, sizes, n_p, p, p_unknown, m, terms, &
                                 pieces, inputs, knots, rows, times, outputs, measured, weights, status) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: which, initial, n, n_p, m, terms, pieces, rows, outputs
      integer(c_int), intent(in) :: x0_unknown(n), p_unknown(n_p)
      real(c_double), intent(in) :: x0(n), sizes(n), p(n_p), inputs(m, terms, pieces), knots(pieces + 1), times(rows)
      real(c_double), intent(in) :: measured(outputs, rows), weights(outputs, rows)
      integer(c_int), intent(out) :: status
      type(held_fit_t), pointer :: fit

      fit => fit_at(handle)
      associate (data => fit%objective%experiments(which))
         allocate (data%inputs(m, terms, pieces), data%measured(outputs, rows), data%weights(outputs, rows), &
                   data%cuts(0), data%node_unknown(0, 0), data%node_sizes(0), stat=status)
         if (status /= 0) status = status_too_large
         if (status /= status_ok) return
         data%initial = initial
         data%x0 = x0
         data%x0_unknown = x0_unknown
         data%sizes = sizes
         data%p = p
         data%p_unknown = p_unknown
         data%span = [knots(1), knots(pieces + 1)]
         data%knots = knots
         data%inputs = inputs
         data%times = times
         data%measured = measured
         data%weights = weights
      end associate
   end subroutine fit_set_experiment

   subroutine fit_cut(handle, which, n_cuts, cuts, n_states, nodes) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: which, n_cuts, n_states
      real(c_double), intent(in) :: cuts(n_cuts), nodes(n_states, n_cuts)
      type(held_fit_t), pointer :: fit

      fit => fit_at(handle)
      call cut_at(fit%objective, which, cuts, nodes, fit%best%x)
   end subroutine fit_cut

   !> The last results are the recipe that the search ended with.
   recursive subroutine fit_search(handle, n, method, content, smooth, tolerance, max_iterations, observer, time_left, &
                                   quiet_time, x, status, iterations, route, disputed, disputed_time, rtol, atol, &
                                   floor, by_differences, stiffness, keen, audited) bind(c)
      integer(c_int64_t), intent(in) :: handle, observer
      integer(c_int), intent(in) :: n, method, max_iterations
      logical(c_bool), intent(in) :: content, smooth
      real(c_double), intent(in) :: tolerance, time_left, quiet_time
      real(c_double), intent(out) :: x(n), disputed_time, rtol, atol, floor, stiffness
      integer(c_int), intent(out) :: status, iterations, route, disputed
      logical(c_bool), intent(out) :: by_differences, keen, audited
      type(held_fit_t), pointer :: fit

      fit => fit_at(handle)
      fit%host = python_monitor(observer, time_left, quiet_time)
      fit%tolerance = tolerance
      fit%max_iterations = max_iterations
      call fit%run(method, logical(content), logical(smooth))
      x = fit%best%x(:n)
      status = fit%best%status
      iterations = fit%iterations
      route = fit%best%route
      disputed = fit%objection%experiment
      disputed_time = fit%objection%time
      rtol = fit%objective%recipe%rtol
      atol = fit%objective%recipe%atol
      floor = fit%objective%recipe%floor
      by_differences = fit%objective%recipe%by_differences
      stiffness = fit%objective%recipe%stiffness
      keen = fit%objective%recipe%keen
      audited = fit%objective%recipe%audited
   end subroutine fit_search

   recursive subroutine fit_evaluate(handle, differentiate, observer, time_left, quiet_time) bind(c)
      integer(c_int64_t), intent(in) :: handle, observer
      logical(c_bool), intent(in) :: differentiate
      real(c_double), intent(in) :: time_left, quiet_time
      type(held_fit_t), pointer :: fit

      fit => fit_at(handle)
      fit%host = python_monitor(observer, time_left, quiet_time)
      call fit%objective%linearise(fit%best%x, fit%objective%recipe, logical(differentiate), fit%host, fit%local)
   end subroutine fit_evaluate

   recursive subroutine fit_profile(handle, unknown, rise, width, observer, time_left, quiet_time, low, high) bind(c)
      integer(c_int64_t), intent(in) :: handle, observer
      integer(c_int), intent(in) :: unknown
      real(c_double), intent(in) :: rise, width, time_left, quiet_time
      real(c_double), intent(out) :: low, high
      type(held_fit_t), pointer :: fit

      fit => fit_at(handle)
      fit%host = python_monitor(observer, time_left, quiet_time)
      call profile_interval(fit%search_t, unknown, rise, width, low, high)
   end subroutine fit_profile

   !> This and the next two tell of the best point. The Jacobian has no rows if it was not computed.
   subroutine fit_figures(handle, status, cost, unexplained, within_noise, n_residuals, rows, columns) bind(c)
      integer(c_int64_t), intent(in) :: handle
      real(c_double), intent(out) :: cost, unexplained
      logical(c_bool), intent(out) :: within_noise
      integer(c_int), intent(out) :: status, n_residuals, rows, columns
      type(held_fit_t), pointer :: fit

      fit => fit_at(handle)
      status = fit%local%status
      cost = fit%local%cost
      unexplained = unexplained_share(fit%objective, fit%local)
      within_noise = is_within_noise(fit%objective, fit%local)
      n_residuals = size(fit%local%residuals)
      rows = 0
      if (allocated(fit%local%jacobian)) rows = size(fit%local%jacobian, 1)
      columns = size(fit%best%x)
   end subroutine fit_figures

   subroutine fit_rows(handle, n_residuals, rows, columns, residuals, jacobian) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: n_residuals, rows, columns
      real(c_double), intent(out) :: residuals(n_residuals), jacobian(rows, columns)
      type(held_fit_t), pointer :: fit

      fit => fit_at(handle)
      residuals = fit%local%residuals
      if (rows > 0) jacobian = fit%local%jacobian
   end subroutine fit_rows

   subroutine fit_response(handle, which, outputs, rows, n, values, x0, reached, status, n_cuts) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: which, outputs, rows, n
      real(c_double), intent(out) :: values(outputs, rows), x0(n), reached
      integer(c_int), intent(out) :: status, n_cuts
      type(held_fit_t), pointer :: fit

      fit => fit_at(handle)
      values = fit%local%responses(which)%samples(:, 0, :)
      x0 = fit%local%responses(which)%states(:, 0, 0)
      reached = fit%local%responses(which)%reached
      status = fit%local%responses(which)%status
      n_cuts = size(fit%objective%experiments(which)%cuts)
   end subroutine fit_response

   subroutine fit_nodes(handle, which, n_states, n_cuts, cuts, nodes) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: which, n_states, n_cuts
      real(c_double), intent(out) :: cuts(n_cuts), nodes(n_states, n_cuts)
      type(held_fit_t), pointer :: fit

      fit => fit_at(handle)
      cuts = fit%objective%experiments(which)%cuts
      nodes = reshape(fit%best%x([fit%objective%experiments(which)%node_unknown]), shape(nodes))
   end subroutine fit_nodes

   !> Half the derivative of each residual's loss.
   subroutine fit_influence(form, scale, n, residuals, influence) bind(c)
      integer(c_int), intent(in) :: form, n
      real(c_double), intent(in) :: scale, residuals(n)
      real(c_double), intent(out) :: influence(n)
      type(loss_t) :: loss

      loss = loss_t(form, scale)
      influence = loss%influence(residuals)
   end subroutine fit_influence
end module dynowrap_fit_shims
