!> Multiple shooting for `dynowrap._engines.shooting`, which keeps the models alive and checks every size.
module dynowrap_shooting_shims
   use, intrinsic :: iso_c_binding, only: c_double, c_f_pointer, c_int, c_int64_t, c_loc, c_null_ptr
   use dynowrap_dispatch, only: instruction_set, riccati_padding
   use dynowrap_first_iterate, only: guess_t
   use dynowrap_kinds, only: not_a_number
   use dynowrap_lane_steps, only: end_margin, step_shape_t
   use dynowrap_model, only: model_t
   use dynowrap_model_shims, only: model_at
   use dynowrap_multiple_shooting, only: shooting_t
   use dynowrap_python_host, only: python_monitor, python_monitor_t
   use dynowrap_shooting_attempt, only: settings_t
   use dynowrap_shooting_lagrangian, only: lagrangian
   use dynowrap_status, only: status_ok
   use dynowrap_traced_model, only: traced_model_t
   use dynowrap_traced_steps, only: traced_steps
   implicit none (type, external)
   private
   public :: shooting_new, shooting_free, shooting_solve, shooting_fetch, shooting_lagrangian, kernel_variant
contains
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
      type(shooting_t), pointer :: shooting

      call c_f_pointer(transfer(handle, c_null_ptr), shooting)
   end function shooting_at

   subroutine kernel_variant(variant) bind(c)
      integer(c_int), intent(out) :: variant

      variant = instruction_set()
   end subroutine kernel_variant

   subroutine shooting_new(layout, n_groups, models, places, n_rows, limits, n_pins, pins, n_points, points, &
                           handle, status) bind(c)
      !> n_ode, n_algebraic, n_states, n_lasting, n, length_entry, last_needed_pin, discrete, has_path.
      integer(c_int), intent(in) :: layout(9)
      integer(c_int), intent(in) :: n_groups, places(n_groups), n_rows, n_pins, n_points
      integer(c_int64_t), intent(in) :: models(n_groups + 2)  !! The rates, the residuals or 0, then the groups.
      real(c_double), intent(in) :: limits(n_rows, 2), pins(n_pins)
      real(c_double), intent(in) :: points(n_points, 2)  !! Fractions of an interval, and 1 where they collocate.
      integer(c_int64_t), intent(out) :: handle
      integer(c_int), intent(out) :: status
      type(shooting_t), pointer :: shooting
      type(traced_model_t), pointer :: model
      integer :: k, before

      allocate (shooting)
      handle = transfer(c_loc(shooting), handle)
      associate (program => shooting%program)
         program%n_states = layout(3)
         program%n_lasting = layout(4)
         program%n = layout(5)
         program%ld = riccati_padding*((program%n - 1)/riccati_padding + 1)
         program%n_rows = program%n + n_rows
         program%length_entry = layout(6)
         program%discrete = layout(8) /= 0
         program%plan%moving = layout(6) /= 0
         program%plan%settles = layout(2) > 0
         if (layout(9) /= 0) program%plan%last_fraction = merge(1.0_c_double, 1 - end_margin, program%discrete)
         program%plan%pins = pins
         program%plan%last_needed_pin = layout(7)
         program%plan%fractions = min(points(:, 1), 1 - end_margin)
         program%plan%collocates = points(:, 2) /= 0
         program%residuals => traced_at(models(2))
         model => traced_at(models(1))
         allocate (program%steps, source=traced_steps(model, step_shape_t(layout(1), layout(2), layout(3), program%n, &
                                                                          program%ld)))
         call shooting%switches%start(model, status)
         allocate (program%groups(n_groups))
         before = 0
         do k = 1, n_groups
            if (status /= status_ok) return
            model => traced_at(models(k + 2))
            call program%groups(k)%start(model, places(k), program%n + before, &
                                         limits(before + 1:before + model%n_out, 1), &
                                         limits(before + 1:before + model%n_out, 2), status)
            before = before + model%n_out
         end do
      end associate
   end subroutine shooting_new

   subroutine shooting_free(handle) bind(c)
      integer(c_int64_t), intent(in) :: handle
      type(shooting_t), pointer :: shooting

      shooting => shooting_at(handle)
      deallocate (shooting)
   end subroutine shooting_free

   recursive subroutine shooting_solve(handle, n, points, table, lower, upper, sizes, grid, n_parameters, &
                                       parameters, height, nodes, earlier, switches, tolerances, observer, &
                                       time_left, quiet_time, counts, figures) bind(c)
      integer(c_int64_t), intent(in) :: handle, observer
      integer(c_int), intent(in) :: n, points, n_parameters, height, nodes
      real(c_double), intent(in) :: table(n, points), lower(n, points - 1), upper(n, points - 1), sizes(n), grid(points)
      real(c_double), intent(in) :: parameters(n_parameters), earlier(height, nodes), time_left, quiet_time
      integer(c_int), intent(in) :: switches(5)     !! has_states, stiff, shift, the first and the last iteration.
      real(c_double), intent(in) :: tolerances(3)   !! tol, rtol, atol.
      !> status, detail, iterations, stiff, knots, and the shape of the packed draft.
      integer(c_int), intent(out) :: counts(7)
      real(c_double), intent(out) :: figures(3)     !! cost, violation, time of a failure or NaN.
      type(shooting_t), pointer :: shooting
      type(python_monitor_t) :: monitor
      type(guess_t) :: guess

      shooting => shooting_at(handle)
      monitor = python_monitor(observer, time_left, quiet_time)
      shooting%program%first_grid = grid
      shooting%program%parameters = parameters
      shooting%program%lower = lower
      shooting%program%upper = upper
      guess = guess_t(table, sizes, earlier, switches(1) /= 0, switches(2) /= 0, switches(3))
      call shooting%solve(guess, settings_t(tolerances(1), tolerances(2), tolerances(3), switches(4), switches(5)), &
                          monitor)
      associate (result => shooting%result)
         counts = [result%status, result%detail, result%iterations, merge(1, 0, result%stiff), size(result%knots, 2), &
                   shape(result%packed)]
         figures = [result%cost, result%violation, merge(result%failure%time, not_a_number, &
                                                         allocated(result%failure%w))]
      end associate
   end subroutine shooting_solve

   !> The arrays of the last solve.
   subroutine shooting_fetch(handle, n, points, width, n_knots, height, nodes, n_families, grid, table, knots, packed, &
                             conflict, failure) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: n, points, width, n_knots, height, nodes, n_families
      real(c_double), intent(out) :: grid(points), table(n, points), knots(width, n_knots), packed(height, nodes)
      integer(c_int), intent(out) :: conflict(n_families)
      real(c_double), intent(out) :: failure(n)
      type(shooting_t), pointer :: shooting

      shooting => shooting_at(handle)
      associate (result => shooting%result)
         grid = result%grid
         table = result%table
         knots = result%knots
         packed = result%packed
         conflict = merge(1, 0, result%conflict)
         failure = 0
         if (allocated(result%failure%w)) failure = result%failure%w
      end associate
   end subroutine shooting_fetch

   subroutine shooting_lagrangian(handle, n, points, table, grid, n_parameters, parameters, stiff, total, gradient, &
                                  hessian, status) bind(c)
      integer(c_int64_t), intent(in) :: handle
      integer(c_int), intent(in) :: n, points, n_parameters, stiff
      real(c_double), intent(in) :: table(n, points), grid(points), parameters(n_parameters)
      real(c_double), intent(out) :: total, gradient(n), hessian(n, n)
      integer(c_int), intent(out) :: status
      type(shooting_t), pointer :: shooting

      shooting => shooting_at(handle)
      shooting%program%first_grid = grid
      shooting%program%parameters = parameters
      call lagrangian(shooting%program, table, stiff /= 0, total, gradient, hessian, status)
   end subroutine shooting_lagrangian
end module dynowrap_shooting_shims
