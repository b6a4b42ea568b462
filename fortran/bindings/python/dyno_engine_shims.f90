!> The DYNO core for `Problem`. Python owns a session by handle; every array of the plan arrives flat.
module dynowrap_dyno_engine_shims
   use, intrinsic :: iso_c_binding, only: c_double, c_f_pointer, c_int, c_int64_t, c_loc, c_null_ptr
   use dynowrap_dyno, only: dyno_t
   use dynowrap_functionals, only: functionals_t, terms_t
   use dynowrap_flow_path, only: search_t
   use dynowrap_dynamic_problem, only: mark_t, plan_t, row_dynamic
   use dynowrap_flow_replay, only: grid_states, hermite_knots, largest_states, table_t
   use dynowrap_flow_settings, only: dyno_counters_t, integrator_automatic, interpolation_native
   use dynowrap_dyno_variables, only: variables_t
   use dynowrap_kinds, only: not_a_number
   use dynowrap_problem_shims, only: held_problem_t, problem_at
   use dynowrap_python_host, only: python_monitor, python_monitor_t
   implicit none (type, external)
   private
   public :: cvp_new, cvp_free, cvp_set_plan, cvp_set_rows, cvp_set_sizes, cvp_set_variables, cvp_values, &
             cvp_gradients, cvp_optimise, cvp_states, cvp_peaks, cvp_knots, cvp_table

   type :: session_t
      type(functionals_t) :: problem
      type(dyno_t) :: core
      type(plan_t) :: plan
      type(variables_t) :: variables
      type(table_t) :: table  !! A result that waits for `cvp_table`.
   end type session_t
contains
   function session_at(handle) result(session)
      integer(c_int64_t), intent(in) :: handle
      type(session_t), pointer :: session

      call c_f_pointer(transfer(handle, c_null_ptr), session)
   end function session_at

   subroutine cvp_new(problem, handle) bind(c)
      integer(c_int64_t), intent(in) :: problem
      integer(c_int64_t), intent(out) :: handle
      type(session_t), pointer :: session
      type(held_problem_t), pointer :: held

      allocate (session)
      held => problem_at(problem)
      call session%problem%describe(held%description)
      session%problem%t0 = held%description%grid%t0
      session%core%settings%integrator = integrator_automatic
      session%core%settings%interpolation = interpolation_native
      session%core%settings%cost_variation = 0.01_c_double
      session%core%settings%central = .true.
      session%core%settings%fall_back = .true.
      handle = transfer(c_loc(session), handle)
   end subroutine cvp_new

   subroutine cvp_free(handle) bind(c)
      integer(c_int64_t), intent(in) :: handle
      type(session_t), pointer :: session

      session => session_at(handle)
      deallocate (session)
   end subroutine cvp_free

   subroutine cvp_set_plan(handle, width, intervals, lifted, n, x0, n_free, free_x0, n_breakpoints, breakpoints) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: width, intervals, lifted(intervals), n, n_free, free_x0(n_free), n_breakpoints
      real(c_double), intent(in) :: x0(n), breakpoints(n_breakpoints)
      type(session_t), pointer :: session

      session => session_at(handle)
      session%problem%lifted = lifted /= 0
      session%problem%x0 = x0
      session%problem%free_x0 = free_x0 + 1
      session%problem%breakpoints = breakpoints
      session%plan = plan_t()
      allocate (session%plan%lengths(intervals), session%plan%u(width, intervals), &
                session%plan%p(session%problem%instant%n_p + n_free))
   end subroutine cvp_set_plan

   !> Terms are columns (row, index, weight) and marks (interval, place, function, one-sided, last term).
   !> The limits start with the cost's, which are not read.
   subroutine cvp_set_rows(handle, m, lower, upper, n_integrands, integrand_row, n_linear, linear, n_sampled, sampled, &
                           n_marks, marks) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: m, n_integrands, integrand_row(n_integrands), n_linear, n_sampled, n_marks
      real(c_double), intent(in) :: lower(m), upper(m), linear(3, n_linear), sampled(3, n_sampled)
      real(c_double), intent(in) :: marks(5, n_marks)
      type(session_t), pointer :: session
      integer :: k

      session => session_at(handle)
      associate (problem => session%problem)
         problem%n_constraints = m - 1
         problem%lower = lower(2:)
         problem%upper = upper(2:)
         problem%integrand_row = integrand_row
         call set_terms(problem%linear, linear)
         call set_terms(problem%sampled, sampled)
         problem%marks = [(mark_t(nint(marks(1, k)), marks(2, k)), k=1, size(marks, 2))]
         problem%mark_function = nint(marks(3, :))
         problem%one_sided = marks(4, :) /= 0
         deallocate (problem%row_kind)
         if (allocated(problem%last_term)) deallocate (problem%last_term)
         allocate (problem%row_kind(0:m - 1), source=row_dynamic)
         allocate (problem%last_term(0:size(marks, 2)))
         problem%last_term(:) = [0, nint(marks(5, :))]
      end associate
   end subroutine cvp_set_rows

   pure subroutine set_terms(terms, columns)
      type(terms_t), intent(out) :: terms
      real(c_double), intent(in) :: columns(:, :)

      terms%row = nint(columns(1, :))
      terms%index = nint(columns(2, :)) + 1
      terms%weight = columns(3, :)
   end subroutine set_terms

   !> `accuracy`: rtol, atol, the adjoints' slack. `typical`, `lower` and `upper` are of t, x, u and p.
   !> `differences`: whether they replace the adjoints, and whether those of callbacks are central.
   subroutine cvp_set_sizes(handle, accuracy, differences, n_point, typical, lower, upper, n_inputs, input_size, &
                            n_rows, row_size) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: differences(2), n_point, n_inputs, n_rows
      real(c_double), intent(in) :: accuracy(3), typical(n_point), lower(n_point), upper(n_point)
      real(c_double), intent(in) :: input_size(n_inputs), row_size(n_rows)
      type(session_t), pointer :: session

      session => session_at(handle)
      associate (settings => session%core%settings, problem => session%problem)
         settings%rtol = accuracy(1)
         settings%atol = accuracy(2)
         settings%adjoint_slack = accuracy(3)
         settings%differences = differences(1) /= 0
         settings%state_size = typical(2:1 + problem%n_states)
         settings%input_size = input_size
         settings%row_size = row_size
         call problem%instant%set_sizes(typical, lower, upper, central=differences(2) /= 0)
      end associate
   end subroutine cvp_set_sizes

   subroutine cvp_set_variables(handle, n, source, offset, factor, logarithmic, n_y, lower, upper) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: n, source(n), logarithmic(n), n_y
      real(c_double), intent(in) :: offset(n), factor(n), lower(n_y), upper(n_y)
      type(session_t), pointer :: session

      session => session_at(handle)
      session%variables = variables_t(source + 1, lower, upper, offset, factor, logarithmic /= 0)
   end subroutine cvp_set_variables

   recursive subroutine cvp_values(handle, n, unknowns, step_budget, observer, time_left, quiet_time, m, values, &
                                   steps, status) bind(c)
      integer(c_int64_t), intent(in) :: handle, observer
      integer(c_int), intent(in) :: n, step_budget, m
      real(c_double), intent(in) :: unknowns(n), time_left, quiet_time
      real(c_double), intent(out) :: values(m)
      integer(c_int), intent(out) :: steps, status
      type(session_t), pointer :: session
      type(python_monitor_t) :: monitor

      session => session_at(handle)
      monitor = python_monitor(observer, time_left, quiet_time)
      call session%plan%set_flat(unknowns)
      call session%problem%instant%forget()
      session%core%counters = dyno_counters_t()
      session%core%forward%step_budget = step_budget
      call session%core%values(session%problem, session%plan, monitor, values, status)
      session%core%forward%step_budget = huge(1)
      steps = session%core%forward%steps
   end subroutine cvp_values

   recursive subroutine cvp_gradients(handle, n, unknowns, n_y, y, observer, time_left, quiet_time, m, values, &
                                      gradients, status) bind(c)
      integer(c_int64_t), intent(in) :: handle, observer
      integer(c_int), intent(in) :: n, n_y, m
      real(c_double), intent(in) :: unknowns(n), y(n_y), time_left, quiet_time
      real(c_double), intent(out) :: values(m), gradients(n_y, m)
      integer(c_int), intent(out) :: status
      type(session_t), pointer :: session
      type(python_monitor_t) :: monitor

      session => session_at(handle)
      monitor = python_monitor(observer, time_left, quiet_time)
      call session%plan%set_flat(unknowns)
      call session%core%gradients(session%problem, session%variables, y, session%plan, monitor, values, gradients, &
                                  status)
   end subroutine cvp_gradients

   !> `iterations`: those done before, and the most to add. A `hessian` that starts with 0 leaves the choice to the SQP.
   recursive subroutine cvp_optimise(handle, n, unknowns, n_y, y, hessian, tolerance, iterations, observer, &
                                     time_left, quiet_time, m, best, values, multipliers, conflicting, learnt, done, &
                                     status) bind(c)
      integer(c_int64_t), intent(in) :: handle, observer
      integer(c_int), intent(in) :: n, n_y, m, iterations(2)
      real(c_double), intent(in) :: unknowns(n), y(n_y), hessian(n_y, n_y), tolerance, time_left, quiet_time
      real(c_double), intent(out) :: best(n_y), values(m), multipliers(m), learnt(n_y, n_y)
      integer(c_int), intent(out) :: conflicting(m), done, status
      type(session_t), pointer :: session
      type(python_monitor_t) :: monitor

      session => session_at(handle)
      monitor = python_monitor(observer, time_left, quiet_time)
      call session%plan%set_flat(unknowns)
      associate (core => session%core)
         core%counters = dyno_counters_t(iterations=iterations(1))
         core%settings%tolerance = tolerance
         core%settings%max_iterations = iterations(2)
         if (hessian(1, 1) /= 0) core%hessian = hessian
         best = y
         multipliers(1) = 1
         call core%optimise(session%problem, session%variables, best, session%plan, monitor, values, status, &
                            multipliers(2:))
         conflicting = merge(1, 0, [.false., core%conflicting])
         done = core%outcome%iterations
         learnt = hessian
         if (allocated(core%outcome%hessian)) learnt = core%outcome%hessian
         if (allocated(core%outcome%hessian)) deallocate (core%outcome%hessian)
         if (allocated(core%hessian)) deallocate (core%hessian)
      end associate
   end subroutine cvp_optimise

   !> What the last pass found. `failed` is (t, x, u, p) where a function last gave NaN.
   subroutine cvp_states(handle, n, n_grid, n_point, grid, states, largest, failed, reached) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: n, n_grid, n_point
      real(c_double), intent(out) :: grid(n_grid), states(n, n_grid), largest(n), failed(n_point), reached
      type(session_t), pointer :: session

      session => session_at(handle)
      grid = session%core%forward%samples%grid
      call grid_states(session%core%forward, states)
      call largest_states(session%core%forward, largest)
      failed = session%problem%instant%failed_point
      reached = session%core%forward%t
   end subroutine cvp_states

   recursive subroutine cvp_peaks(handle, which, n, lower, upper, floor, observer, time_left, quiet_time, worst, &
                                  count, status) bind(c)
      integer(c_int64_t), intent(in) :: handle, observer
      integer(c_int), intent(in) :: which, n
      real(c_double), intent(in) :: lower(n), upper(n), floor(n), time_left, quiet_time
      real(c_double), intent(out) :: worst(n)
      integer(c_int), intent(out) :: count, status
      type(session_t), pointer :: session
      type(python_monitor_t) :: monitor
      type(search_t) :: search

      session => session_at(handle)
      monitor = python_monitor(observer, time_left, quiet_time)
      search%problem => session%problem
      search%forward => session%core%forward
      search%function = which
      search%lower = lower
      search%upper = upper
      search%floor = floor
      call search%run(session%plan, monitor, status)
      worst = merge(search%worst, not_a_number, status == 0)
      session%table = search%peaks
      count = search%peaks%count
   end subroutine cvp_peaks

   recursive subroutine cvp_knots(handle, n, tolerance, observer, time_left, quiet_time, count, status) bind(c)
      integer(c_int64_t), intent(in) :: handle, observer
      integer(c_int), intent(in) :: n
      real(c_double), intent(in) :: tolerance(n), time_left, quiet_time
      integer(c_int), intent(out) :: count, status
      type(session_t), pointer :: session
      type(python_monitor_t) :: monitor

      session => session_at(handle)
      monitor = python_monitor(observer, time_left, quiet_time)
      call hermite_knots(session%core%forward, session%plan, tolerance, monitor, session%table, status)
      count = session%table%count
   end subroutine cvp_knots

   !> Hand over the columns that `cvp_peaks` or `cvp_knots` counted.
   subroutine cvp_table(handle, width, count, columns) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: width, count
      real(c_double), intent(out) :: columns(width, count)
      type(session_t), pointer :: session

      session => session_at(handle)
      if (count > 0) columns = session%table%columns(:, :count)
      session%table = table_t()
   end subroutine cvp_table
end module dynowrap_dyno_engine_shims
