!> Multiple shooting for `dynowrap._engines.shooting`, which keeps the models alive and checks every size.
module dynowrap_shooting_shims
   use, intrinsic :: iso_c_binding, only: c_bool, c_double, c_f_pointer, c_int, c_int64_t, c_loc, c_null_ptr
   use dynowrap_description, only: no_objection
   use dynowrap_dispatch, only: instruction_set
   use dynowrap_judge, only: standard_t
   use dynowrap_kinds, only: not_a_number
   use dynowrap_model, only: model_t
   use dynowrap_model_shims, only: model_at
   use dynowrap_problem_shims, only: held_problem_t, problem_at
   use dynowrap_python_host, only: call_python, python_monitor, python_monitor_t
   use dynowrap_shooting_attempt, only: settings_t
   use dynowrap_shooting_continuation, only: kinked_shooting_t
   use dynowrap_shooting_escape, only: solve_and_look_around
   use dynowrap_shooting_lagrangian, only: lagrangian
   use dynowrap_shooting_setup, only: plan_points, pose, set_rates
   use dynowrap_shooting_starts, only: guess_t
   use dynowrap_shooting_submission, only: submission_t
   use dynowrap_status, only: status_ok
   use dynowrap_traced_model, only: traced_model_t
   implicit none (type, external)
   private
   public :: shooting_new, shooting_round, shooting_describe, shooting_free, shooting_solve, shooting_fetch, &
             shooting_lagrangian, kernel_variant

   type, extends(kinked_shooting_t) :: python_shooting_t
      integer(c_int64_t) :: rounder = 0  !! A Python callable that calls `shooting_round`.
      type(held_problem_t), pointer :: held => null()
      type(submission_t) :: terms
   contains
      procedure :: state_rounded
   end type python_shooting_t
contains
   recursive subroutine state_rounded(self, status)
      class(python_shooting_t), target, intent(inout) :: self
      integer, intent(out) :: status
      real(c_double) :: nothing(0)

      call call_python(self%rounder, 0, [real(c_double) ::], nothing, status)
   end subroutine state_rounded

   function traced_at(handle) result(traced)
      integer(c_int64_t), intent(in) :: handle
      type(traced_model_t), pointer :: traced
      class(model_t), pointer :: model

      traced => null()
      if (handle == 0) return
      model => model_at(handle)
      select type (model)
      type is (traced_model_t)
         traced => model
      end select
   end function traced_at

   function shooting_at(handle) result(shooting)
      integer(c_int64_t), intent(in) :: handle
      type(python_shooting_t), pointer :: shooting

      call c_f_pointer(transfer(handle, c_null_ptr), shooting)
   end function shooting_at

   subroutine kernel_variant(variant) bind(c)
      integer(c_int), intent(out) :: variant

      variant = instruction_set()
   end subroutine kernel_variant

   !> The groups of rows come one after another in `lower` and `upper`. Entries of w count from 1, with 0 for none.
   !> Arrays of one length have an extent each, since f2py cannot share an extent of zero.
   subroutine shooting_new(rates, residuals, n_groups, groups, n_places, places, n_rows, lower, n_upper, upper, n_ode, &
                           n_states, n_lasting, n, length_entry, discrete, n_pins, pins, last_needed_pin, n_controls, &
                           degree, n_continuous, continuous, width, entries, state_bounds, rounder, handle, status) &
      bind(c)
      integer(c_int), intent(in) :: n_groups, n_places, n_rows, n_upper, n_pins, n_controls, n_continuous
      integer(c_int), intent(in) :: n_ode, n_states, n_lasting, n, length_entry, last_needed_pin, width
      integer(c_int), intent(in) :: places(n_places), degree(n_controls), entries(width)
      integer(c_int64_t), intent(in) :: rates, residuals, groups(n_groups), rounder  !! That is 0 without kinks.
      real(c_double), intent(in) :: lower(n_rows), upper(n_upper), pins(n_pins), state_bounds(2, n_ode)
      logical(c_bool), intent(in) :: discrete, continuous(n_continuous)
      integer(c_int64_t), intent(out) :: handle
      integer(c_int), intent(out) :: status
      type(python_shooting_t), pointer :: shooting
      type(traced_model_t), pointer :: model
      integer :: k, before

      allocate (shooting)
      handle = transfer(c_loc(shooting), handle)
      shooting%rounder = rounder
      shooting%has_kinks = rounder /= 0
      associate (program => shooting%program)
         program%n_states = n_states
         program%n_lasting = n_lasting
         program%n = n
         program%n_rows = n + n_rows
         program%length_entry = length_entry
         program%discrete = discrete
         program%plan%pins = pins
         program%plan%last_needed_pin = last_needed_pin
         program%residuals => traced_at(residuals)
         call program%bounds%set(state_bounds)
         call set_rates(program, traced_at(rates), n_ode)
         call shooting%switches%start(traced_at(rates), n, status)
         allocate (program%groups(n_groups))
         before = 0
         do k = 1, n_groups
            if (status /= status_ok) return
            model => traced_at(groups(k))
            call program%groups(k)%start(model, places(k), n + before, lower(before + 1:before + model%n_out), &
                                         upper(before + 1:before + model%n_out), status)
            before = before + model%n_out
         end do
         call plan_points(program, degree, logical(continuous), entries)
      end associate
   end subroutine shooting_new

   !> Give a problem with kinks its rounded form, and the probe of `kinks_t`.
   subroutine shooting_round(handle, rounded, probe, n_kinks, is_branch) bind(c)
      integer(c_int64_t), intent(in) :: handle, rounded, probe
      integer(c_int), intent(in) :: n_kinks
      logical(c_bool), intent(in) :: is_branch(n_kinks)
      type(python_shooting_t), pointer :: shooting, other

      shooting => shooting_at(handle)
      other => shooting_at(rounded)
      shooting%rounded => other%shooting_t
      shooting%kinks%probe => traced_at(probe)
      shooting%kinks%is_branch = is_branch
   end subroutine shooting_round

   !> Name the problem that the judge reads. `rows` counts the user's rows from 1, with 0 for a row of another kind.
   subroutine shooting_describe(handle, problem, before_states, width, entries, n_rows, rows, n_ode, bounding_rows) &
      bind(c)
      integer(c_int64_t), intent(in) :: handle, problem
      integer(c_int), intent(in) :: before_states, width, n_rows, entries(width), rows(n_rows)
      integer(c_int), intent(in) :: n_ode, bounding_rows(2, n_ode)
      type(python_shooting_t), pointer :: shooting

      shooting => shooting_at(handle)
      shooting%held => problem_at(problem)
      shooting%terms = submission_t(shooting%held%description, shooting%held%start, standard_t(), before_states, &
                                    shooting%program%n_states, entries, &
                                    [bounding_rows(1, :), spread(0, 1, shooting%program%n - n_ode), rows], &
                                       bounding_rows)
      shooting%submission => shooting%terms
   end subroutine shooting_describe

   subroutine shooting_free(handle) bind(c)
      integer(c_int64_t), intent(in) :: handle
      type(python_shooting_t), pointer :: shooting

      shooting => shooting_at(handle)
      deallocate (shooting)
   end subroutine shooting_free

   !> `n_knots`, `packed_height` and `packed_nodes` are for `shooting_fetch`. `failed_at` is NaN if no time is to blame.
   !> If the judge `objected`, its verdict is the outcome of the described problem.
   recursive subroutine shooting_solve(handle, n, points, table, lower, upper, n_parameters, parameters, sizes, grid, &
                                       has_states, n_course, course, height, nodes, earlier, was_stiff, shift, &
                                       tol, rtol, atol, &
                                       max_step, max_iterations, observer, time_left, quiet_time, status, detail, &
                                       iterations, cost, violation, failed_at, stiff, objected, n_knots, &
                                       packed_height, packed_nodes) bind(c)
      integer(c_int64_t), intent(in) :: handle, observer
      integer(c_int), intent(in) :: n, points, n_parameters, n_course, height, nodes, shift, max_iterations
      real(c_double), intent(in) :: table(n, points), lower(n, points - 1), upper(n, points - 1), sizes(n), grid(points)
      real(c_double), intent(in) :: parameters(n_parameters), earlier(height, nodes)
      real(c_double), intent(in) :: tol, rtol, atol, max_step, time_left, quiet_time
      logical(c_bool), intent(in) :: has_states, was_stiff, course(n_course)  !! That is empty for none.
      integer(c_int), intent(out) :: status, detail, iterations, n_knots, packed_height, packed_nodes
      real(c_double), intent(out) :: cost, violation, failed_at
      logical(c_bool), intent(out) :: stiff, objected
      type(python_shooting_t), pointer :: shooting
      type(python_monitor_t) :: monitor
      type(guess_t) :: guess

      shooting => shooting_at(handle)
      monitor = python_monitor(observer, time_left, quiet_time)
      call pose(shooting%program, grid, parameters, lower, upper)
      guess = guess_t(table, sizes, earlier, logical(has_states), logical(was_stiff), shift)
      if (n_course > 0) guess%course = logical(course)
      shooting%terms%standard = standard_t(tol, rtol, atol, max_step)
      call solve_and_look_around(shooting, guess, settings_t(tol, rtol, atol, max_step, 0, max_iterations), monitor)
      associate (result => shooting%result)
         status = result%status
         detail = result%detail
         iterations = result%iterations
         cost = result%cost
         violation = result%violation
         failed_at = merge(result%failure%time, not_a_number, allocated(result%failure%w))
         stiff = result%stiff
         objected = result%verdict%objection /= no_objection .and. result%verdict%status == status
         if (objected) shooting%held%outcome = result%verdict
         n_knots = size(result%knots, 2)
         packed_height = size(result%packed, 1)
         packed_nodes = size(result%packed, 2)
      end associate
   end subroutine shooting_solve

   !> The arrays of the last solve.
   subroutine shooting_fetch(handle, n, points, width, n_rows, n_knots, height, nodes, grid, table, knots, packed, &
                             conflict, failure) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: n, points, width, n_rows, n_knots, height, nodes
      real(c_double), intent(out) :: grid(points), table(n, points), knots(width, n_knots), packed(height, nodes)
      logical(c_bool), intent(out) :: conflict(n + n_rows)
      real(c_double), intent(out) :: failure(n)
      type(python_shooting_t), pointer :: shooting

      shooting => shooting_at(handle)
      associate (result => shooting%result)
         grid = result%grid
         table = result%table
         knots = result%knots
         packed = result%packed
         conflict = result%conflict
         failure = 0
         if (allocated(result%failure%w)) failure = result%failure%w
      end associate
   end subroutine shooting_fetch

   subroutine shooting_lagrangian(handle, n, points, table, grid, n_parameters, parameters, stiff, total, gradient, &
                                  hessian, status) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: n, points, n_parameters
      logical(c_bool), intent(in) :: stiff
      real(c_double), intent(in) :: table(n, points), grid(points), parameters(n_parameters)
      real(c_double), intent(out) :: total, gradient(n), hessian(n, n)
      integer(c_int), intent(out) :: status
      type(python_shooting_t), pointer :: shooting

      shooting => shooting_at(handle)
      shooting%program%first_grid = grid
      shooting%program%parameters = parameters
      call lagrangian(shooting%program, table, logical(stiff), total, gradient, hessian, status)
   end subroutine shooting_lagrangian
end module dynowrap_shooting_shims
