!> A problem that Python owns by handle: its description, the start of the next solve and the outcome of the last.
!> Python counts states from 0, and functions from 1 with 0 for none.
module dynowrap_problem_shims
   use, intrinsic :: iso_c_binding, only: c_bool, c_double, c_f_pointer, c_int, c_int64_t, c_loc, c_null_ptr
   use dynowrap_description, only: constraint_t, control_t, description_t, event_t, grid_t, outcome_t, start_t, &
                                   unknowns_t
   use dynowrap_kinds, only: not_a_number
   use dynowrap_model_shims, only: model_at
   implicit none (type, external)
   private
   public :: problem_at, problem_new, problem_free, problem_add_control, problem_add_constraint, problem_add_event, &
             problem_set_grid, problem_set_breakpoints, problem_set_start, problem_verdict, problem_point

   type, public :: held_problem_t
      type(description_t) :: description
      type(start_t) :: start
      type(outcome_t) :: outcome
   end type held_problem_t
contains
   function problem_at(handle) result(problem)
      integer(c_int64_t), intent(in) :: handle
      type(held_problem_t), pointer :: problem

      call c_f_pointer(transfer(handle, c_null_ptr), problem)
   end function problem_at

   subroutine problem_new(n_models, models, n_states, n_algebraic, n_p, discrete, maximize, running_cost, final_cost, &
                          initial, handle) bind(c)
      integer(c_int), intent(in) :: n_models, n_states, n_algebraic, n_p, running_cost, final_cost, initial
      integer(c_int64_t), intent(in) :: models(n_models)
      logical(c_bool), intent(in) :: discrete, maximize
      integer(c_int64_t), intent(out) :: handle
      type(held_problem_t), pointer :: problem
      integer :: k

      allocate (problem)
      problem%description = description_t(n_states, n_algebraic, n_p, logical(discrete), merge(-1, 1, maximize), &
                                          running_cost=running_cost, final_cost=final_cost, initial=initial)
      associate (it => problem%description)
         allocate (it%functions(n_models), it%controls(0), it%nodes(0), it%constraints(0), it%events(0), &
                   it%breakpoints(0))
         do k = 1, n_models
            it%functions(k)%model => model_at(models(k))
         end do
      end associate
      handle = transfer(c_loc(problem), handle)
   end subroutine problem_new

   subroutine problem_free(handle) bind(c)
      integer(c_int64_t), intent(in) :: handle
      type(held_problem_t), pointer :: problem

      problem => problem_at(handle)
      deallocate (problem)
   end subroutine problem_free

   subroutine problem_add_control(handle, n, nodes, continuous, lower, upper, rate_lower, rate_upper) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: n
      real(c_double), intent(in) :: nodes(n), lower, upper, rate_lower, rate_upper
      logical(c_bool), intent(in) :: continuous
      type(held_problem_t), pointer :: problem

      problem => problem_at(handle)
      associate (it => problem%description, before => size(problem%description%nodes))
         it%controls = [it%controls, control_t(before + 1, before + n, logical(continuous), lower, upper, rate_lower, &
                                               rate_upper)]
         it%nodes = [it%nodes, nodes]
      end associate
   end subroutine problem_add_control

   subroutine problem_add_constraint(handle, kind, number, n, lower, upper, time, n_states, states) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: kind, number, n, n_states, states(n_states)
      real(c_double), intent(in) :: lower(n), upper(n), time
      type(held_problem_t), pointer :: problem
      type(constraint_t) :: added

      problem => problem_at(handle)
      added = constraint_t(kind, number, problem%description%n_rows, time, lower, upper)
      added%states = states + 1
      problem%description%constraints = [problem%description%constraints, added]
      problem%description%n_rows = added%rows_before + n
   end subroutine problem_add_constraint

   subroutine problem_add_event(handle, condition, jump, direction) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: condition, jump, direction
      type(held_problem_t), pointer :: problem

      problem => problem_at(handle)
      problem%description%events = [problem%description%events, event_t(condition, jump, direction)]
   end subroutine problem_add_event

   subroutine problem_set_grid(handle, t0, tf, tf_lower, tf_upper, equal, movable, n, lengths, lower, upper) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: n
      real(c_double), intent(in) :: t0, tf, tf_lower, tf_upper, lengths(n), lower(n), upper(n)
      logical(c_bool), intent(in) :: equal, movable
      type(held_problem_t), pointer :: problem

      problem => problem_at(handle)
      problem%description%grid = grid_t(t0, tf, tf_lower, tf_upper, logical(equal), logical(movable))
      call set_unknowns(problem%description%grid%lengths, lengths, lower, upper, spread(.false._c_bool, 1, n))
   end subroutine problem_set_grid

   pure subroutine set_unknowns(unknowns, guess, lower, upper, logarithmic)
      type(unknowns_t), intent(inout) :: unknowns
      real(c_double), intent(in) :: guess(:), lower(:), upper(:)
      logical(c_bool), intent(in) :: logarithmic(:)

      unknowns%guess = guess
      unknowns%lower = lower
      unknowns%upper = upper
      unknowns%logarithmic = logarithmic
   end subroutine set_unknowns

   subroutine problem_set_breakpoints(handle, n, times) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: n
      real(c_double), intent(in) :: times(n)
      type(held_problem_t), pointer :: problem

      problem => problem_at(handle)
      problem%description%breakpoints = times
   end subroutine problem_set_breakpoints

   !> `guess` and its bounds list x0, then p.
   subroutine problem_set_start(handle, n, guess, lower, upper, logarithmic, intervals, lengths, grid, width, &
                                coefficients, n_x, n_points, states, are_guessed) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: n, intervals, width, n_x, n_points
      real(c_double), intent(in) :: guess(n), lower(n), upper(n), lengths(intervals), grid(intervals + 1)
      real(c_double), intent(in) :: coefficients(width, intervals), states(n_x, n_points)
      logical(c_bool), intent(in) :: logarithmic(n), are_guessed
      type(held_problem_t), pointer :: problem

      problem => problem_at(handle)
      associate (start => problem%start, p => n_x + 1)
         call set_unknowns(start%x0, guess(:n_x), lower(:n_x), upper(:n_x), logarithmic(:n_x))
         call set_unknowns(start%p, guess(p:), lower(p:), upper(p:), logarithmic(p:))
         start%lengths = lengths
         start%grid = grid
         start%coefficients = coefficients
         start%states = states(:, :merge(0, n_points, are_guessed))
         start%course = states(:, :merge(n_points, 0, are_guessed))
      end associate
   end subroutine problem_set_start

   subroutine problem_verdict(handle, status, detail, objection, objection_time, iterations, cost, violation, &
                              failed_at, n_knots) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(out) :: status, detail, objection, iterations, n_knots
      real(c_double), intent(out) :: objection_time, cost, violation, failed_at
      type(held_problem_t), pointer :: problem

      problem => problem_at(handle)
      status = problem%outcome%status
      detail = problem%outcome%detail
      objection = problem%outcome%objection
      objection_time = problem%outcome%objection_time
      iterations = problem%outcome%iterations
      cost = problem%outcome%cost
      violation = problem%outcome%violation
      failed_at = problem%outcome%failed_at
      n_knots = 0
      if (allocated(problem%outcome%knots)) n_knots = size(problem%outcome%knots, 2)
   end subroutine problem_verdict

   !> The arrays of the outcome, which is then dropped. `not_finite_at` is NaN if no function failed.
   subroutine problem_point(handle, n_x, n_u, n_p, width, intervals, n_rows, n_knots, grid, states, coefficients, p, &
                            knots, conflict, not_finite_at) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: n_x, n_u, n_p, width, intervals, n_rows, n_knots
      real(c_double), intent(out) :: grid(intervals + 1), states(n_x, intervals + 1), coefficients(width, intervals)
      real(c_double), intent(out) :: p(n_p), knots(1 + 2*n_x, n_knots), not_finite_at(1 + n_x + n_u + n_p)
      logical(c_bool), intent(out) :: conflict(n_rows)
      type(held_problem_t), pointer :: problem

      problem => problem_at(handle)
      associate (outcome => problem%outcome)
         grid = outcome%grid
         states = outcome%states
         coefficients = outcome%coefficients
         p = outcome%p
         conflict = .false.
         not_finite_at = not_a_number
         if (allocated(outcome%knots)) knots = outcome%knots
         if (allocated(outcome%conflict)) conflict = outcome%conflict
         if (allocated(outcome%not_finite_at)) not_finite_at = outcome%not_finite_at
      end associate
      problem%outcome = outcome_t()
   end subroutine problem_point
end module dynowrap_problem_shims
