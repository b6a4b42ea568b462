!> An experiment as a plan for the flow, with a mark at each measurement and a lifted interval at each cut.
module dynowrap_fit_response
   use dynowrap_description, only: description_t
   use dynowrap_dynamic_problem, only: mark_t, plan_t
   use dynowrap_fit_experiment, only: experiment_t, fit_unknowns_t, union, values_of
   use dynowrap_flow_forward, only: forward_t
   use dynowrap_flow_guard, only: audit_parts
   use dynowrap_flow_marks, only: count_up_to
   use dynowrap_flow_settings, only: flow_counters_t, flow_settings_t, integrator_automatic, interpolation_none
   use dynowrap_formulated, only: formulated_t
   use dynowrap_kinds, only: wp, is_finite, not_a_number
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_ok, status_not_finite, status_too_large
   implicit none (type, external)
   private

   real(wp), parameter :: tightening = 100  !! Enough that the tighter result shows the error of the looser one.
   real(wp), parameter, public :: tightest_rtol = 1e-14_wp  !! Rounding allows no less.
   real(wp), parameter :: rough_rtol = 1e-5_wp  !! Good enough far from a minimum.
   !> Sensitivities only steer and give error bars, so their tolerance is this many times wider, up to a limit. A
   !> callback's come from differences, whose noise forbids a tight one.
   real(wp), parameter :: sensitivity_slack = 100, loosest_sensitivity = 1e-3_wp
   real(wp), parameter :: tightest_traced = 1e-9_wp, tightest_differenced = 1e-5_wp
   !> Times the cube root of rtol, which balances a central difference's errors; less, since fits are often sensitive.
   real(wp), parameter :: difference_share = 0.1_wp
   integer, parameter :: most_steps_on_a_piece = 500000  !! A second or so; more means a blow-up or a wild guess.
   real(wp), parameter :: early_share = 0.01_wp  !! Of its first measurement: the keen size of what starts at zero.
   real(wp), parameter :: many_digits = 1e-4_wp  !! An offset that takes this much from a state, or a decay twice.

   !> How the cost and its derivatives are computed.
   type, public :: recipe_t
      real(wp) :: rtol, atol, floor         !! As for the flow's `tolerances_t`.
      logical :: by_differences             !! Of whole trajectories, for a model that jumps where no event says so.
      real(wp) :: stiffness                 !! The weight of a mismatch between segments as large as the state.
      logical :: keen = .false.             !! Whether offsets and decays keep their digits.
      logical :: audited = .false.          !! Whether callbacks are sampled densely within each step.
      real(wp) :: max_step = huge(1.0_wp)
      integer :: most_steps = 4*most_steps_on_a_piece  !! In one experiment.
   contains
      procedure :: tighter, rough, integrates_as
   end type recipe_t

   !> Along the second axis come the values, then their derivatives by the `columns` of their segment.
   type, public :: response_t
      integer :: status = status_ok, steps = 0
      real(wp) :: reached = 0                     !! How far the integration got.
      logical :: needs_keenness = .false.         !! Whether an offset or a decay hid many of a state's digits.
      real(wp), allocatable :: samples(:, :, :)   !! (outputs, 0:, times) NaN after a failure.
      real(wp), allocatable :: states(:, :, :)    !! (states, 0:, 0:) At the start, then at the end of each segment.
   end type response_t

   type, public :: simulator_t
      type(description_t) :: description
      integer :: observe = 0  !! The number of the function that is measured; 0 for the states themselves.
      type(formulated_t), private :: problem
      type(plan_t), private :: plan
      type(forward_t), private :: flow
   contains
      procedure :: respond
   end type simulator_t
contains
   pure type(recipe_t) function tighter(self)
      class(recipe_t), intent(in) :: self

      tighter = self
      tighter%rtol = max(self%rtol/tightening, tightest_rtol)
      tighter%atol = self%atol/tightening
   end function tighter

   !> Differences would drown in the errors of a rough integration, so they stay as they are.
   pure type(recipe_t) function rough(self)
      class(recipe_t), intent(in) :: self

      rough = self
      if (.not. self%by_differences) rough%rtol = max(self%rtol, rough_rtol)
   end function rough

   pure logical function integrates_as(self, other)
      class(recipe_t), intent(in) :: self, other

      integrates_as = self%rtol == other%rtol .and. self%atol == other%atol .and. self%floor == other%floor &
                      .and. (self%by_differences .eqv. other%by_differences) .and. (self%keen .eqv. other%keen) &
                      .and. (self%audited .eqv. other%audited)
   end function integrates_as

   recursive subroutine respond(self, data, unknowns, recipe, differentiate, monitor, response)
      class(simulator_t), target, intent(inout) :: self
      type(experiment_t), intent(in) :: data
      type(fit_unknowns_t), intent(in) :: unknowns
      type(recipe_t), intent(in) :: recipe
      logical, intent(in) :: differentiate
      class(monitor_t), intent(inout) :: monitor
      type(response_t), intent(out) :: response
      integer :: failure

      if (.not. associated(self%problem%description)) call self%problem%describe(self%description)
      associate (columns => data%columns(min(size(data%cuts), 1)))
         associate (width => merge(size(columns), 0, differentiate), n => size(data%x0))
            allocate (response%samples(size(data%measured, 1), 0:width, size(data%times)), &
                      response%states(n, 0:width, 0:size(data%cuts) + 1), source=0.0_wp, stat=failure)
            if (failure /= 0) response%status = status_too_large
         end associate
         if (response%status /= status_ok) return
         call lay_out(self, data, unknowns%values)
         call seed(self, data, size(response%samples, 2) - 1)
         call set_sizes(self, data, unknowns, recipe)
         self%flow%tolerances%typical = unknowns%typical(columns)
         if (differentiate .and. recipe%by_differences) then
            call difference(self, data, unknowns, columns, recipe, monitor, response)
         else
            call integrate(self, data, recipe, monitor, response)
         end if
      end associate
      if (response%status /= status_ok) response%samples = not_a_number
   end subroutine respond

   !> The marks are the measurements, the start, and the end of each segment.
   subroutine lay_out(self, data, x)
      type(simulator_t), intent(inout) :: self
      type(experiment_t), intent(in) :: data
      real(wp), intent(in) :: x(:)
      real(wp), allocatable :: starts(:)
      integer :: lifted(size(data%cuts)), i, j

      associate (knots => data%knots(:size(data%knots) - 1), plan => self%plan, problem => self%problem, &
                 m => size(data%inputs, 1), coefficients => size(self%description%nodes))
         allocate (starts, source=union([data%span(1), data%cuts], &
                                        pack(knots, knots > data%span(1) .and. knots <= data%span(2))))
         lifted = [(count_up_to(starts, data%cuts(i)), i=1, size(data%cuts))]
         plan%lengths = [starts(2:), data%span(2)] - starts
         plan%u = spread(spread(0.0_wp, 1, coefficients + size(data%node_sizes)), 2, size(starts))
         do j = 1, size(starts)
            do i = 1, coefficients/max(m, 1)
               plan%u(i:coefficients:coefficients/m, j) = &
                  data%inputs_at(data%piece_at(starts(j)), starts(j) + self%description%nodes(i)*plan%lengths(j))
            end do
         end do
         problem%lifted = spread(.false., 1, size(starts))
         do i = 1, size(lifted)
            problem%lifted(lifted(i)) = .true.
            plan%u(coefficients + 1:, lifted(i)) = x(data%node_unknown(:, i))
         end do
         self%description%initial = data%initial
         problem%t0 = data%span(1)
         problem%x0 = data%x0
         problem%free_x0 = pack([(i, i=1, size(data%x0))], data%x0_unknown > 0)
         plan%p = [values_of(data%p, data%p_unknown, x), x(data%x0_unknown(problem%free_x0))]
         problem%marks = [(mark_t(0, data%times(i)), i=1, size(data%times)), mark_t(1, 0), &
                          (mark_t(lifted(i) - 1, 1), i=1, size(lifted)), mark_t(size(starts), 1)]
      end associate
   end subroutine lay_out

   !> Each of the first columns is an entry of the plan: a parameter, an initial state, or a state of every node.
   subroutine seed(self, data, columns)
      type(simulator_t), intent(inout) :: self
      type(experiment_t), intent(in) :: data
      integer, intent(in) :: columns
      integer :: entries(count(data%p_unknown > 0) + count(data%x0_unknown > 0) + size(data%node_sizes)), i

      associate (plan => self%plan, p => size(self%plan%u, 1), nodes => size(self%description%nodes))
         entries = [pack([(p + i, i=1, size(data%p))], data%p_unknown > 0), &
                    (p + i, i=size(data%p) + 1, size(plan%p)), (i, i=nodes + 1, p)]
         plan%unknowns = columns
         plan%seeds = spread(spread(0.0_wp, 1, p + size(plan%p)), 2, columns)
         do i = 1, columns
            plan%seeds(entries(i), i) = 1
         end do
      end associate
   end subroutine seed

   !> Tell the flow its tolerances, and callbacks the sizes and bounds that their differences need.
   subroutine set_sizes(self, data, unknowns, recipe)
      type(simulator_t), intent(inout) :: self
      type(experiment_t), intent(in) :: data
      type(fit_unknowns_t), intent(in) :: unknowns
      type(recipe_t), intent(in) :: recipe
      real(wp) :: ones(size(data%x0) + size(data%inputs, 1)), far(size(ones) + 1), p_far(size(data%p))

      associate (it => self%flow%tolerances, least => merge(tightest_differenced, tightest_traced, self%problem%costly))
         it%floor = recipe%floor
         it%atol = recipe%atol
         it%keen = recipe%keen
         it%expected = merge(early_share, 1.0_wp, recipe%keen)*data%sizes
         it%sensitivity_rtol = min(max(sensitivity_slack*recipe%rtol, least), loosest_sensitivity)
      end associate
      self%flow%step_budget = recipe%most_steps
      if (.not. self%problem%costly .and. self%description%n_algebraic == 0) return
      ones = 1
      far = huge(far)
      p_far = huge(far)
      associate (p_sizes => values_of(0*data%p, data%p_unknown, unknowns%typical))
         call self%problem%instant%set_sizes([max(data%span(2) - data%span(1), tiny(far)), ones, &
                                              merge(p_sizes, 1.0_wp, p_sizes > 0)], &
                                             [-far, values_of(-p_far, data%p_unknown, unknowns%lower)], &
                                             [far, values_of(p_far, data%p_unknown, unknowns%upper)], central=.true.)
      end associate
   end subroutine set_sizes

   recursive subroutine integrate(self, data, recipe, monitor, response)
      type(simulator_t), target, intent(inout) :: self
      type(experiment_t), intent(in) :: data
      type(recipe_t), intent(in) :: recipe
      class(monitor_t), intent(inout) :: monitor
      type(response_t), intent(inout) :: response
      type(flow_counters_t) :: counters
      real(wp) :: no_cost(0:0)
      integer :: i

      associate (flow => self%flow, status => response%status, rows => size(data%times), last => self%plan%unknowns)
         call flow%run(self%problem, self%plan, settings_of(recipe, data%span), counters, monitor, no_cost, status)
         response%steps = flow%steps
         response%reached = flow%t
         if (status /= status_ok) return
         response%needs_keenness = hides_digits(flow%samples%x(:self%description%n_states, :), start=rows + 1)
         flow%samples%t(:rows) = data%times  ! Free of rounding, for a function that steps at one of them.
         if (self%observe == 0 .and. self%description%n_algebraic == 0) then
            response%samples(:, 0, :) = flow%samples%x(:, :rows)
            response%samples(:, 1:last, :) = flow%samples%dx(:, :, :rows)
         end if
         do i = 1, merge(0, rows, self%observe == 0 .and. self%description%n_algebraic == 0)
            call self%problem%push_at_mark(self%observe, self%plan, flow%samples, i, response%samples(:, :last, i), &
                                           status)
            if (status == status_not_finite) then  ! The model need have no value in a gap.
               if (all(is_finite(response%samples(:, 0, i)) .or. data%weights(:, i) == 0)) status = status_ok
            end if
            if (status /= status_ok) response%reached = data%times(i)
            if (status /= status_ok) return
         end do
         response%states(:, 0, :) = flow%samples%x(:, rows + 1:)
         response%states(:self%description%n_states, 1:last, :) = flow%samples%dx(:, :, rows + 1:)
      end associate
   end subroutine integrate

   pure type(flow_settings_t) function settings_of(recipe, span) result(settings)
      type(recipe_t), intent(in) :: recipe
      real(wp), intent(in) :: span(2)

      settings = flow_settings_t(rtol=recipe%rtol, max_steps=most_steps_on_a_piece, max_step=recipe%max_step, &
                                 following=.true., interpolation=interpolation_none, integrator=integrator_automatic)
      if (recipe%audited) settings%audit = max((span(2) - span(1))/audit_parts, 4*maxval(spacing(span)))
   end function settings_of

   !> Whether some state moved little beside its offset, or fell far below an earlier value.
   pure logical function hides_digits(x, start) result(hides)
      real(wp), intent(in) :: x(:, :)  !! The states at the marks. Those before `start` are in the order of time.
      integer, intent(in) :: start
      real(wp) :: peak(size(x, 1)), motion(size(x, 1))
      integer :: k

      motion = maxval(x, 2) - minval(x, 2)
      peak = abs(x(:, start))
      hides = any(motion > 0 .and. motion < many_digits*peak)
      do k = 1, start - 1
         hides = hides .or. any(abs(x(:, k)) < many_digits**2*peak)
         peak = max(peak, abs(x(:, k)))
      end do
   end function hides_digits

   !> Central differences along each of the plan's seeds, within the bounds.
   recursive subroutine difference(self, data, unknowns, columns, recipe, monitor, response)
      type(simulator_t), target, intent(inout) :: self
      type(experiment_t), intent(in) :: data
      type(fit_unknowns_t), intent(in) :: unknowns
      integer, intent(in) :: columns(:)
      type(recipe_t), intent(in) :: recipe
      class(monitor_t), intent(inout) :: monitor
      type(response_t), intent(inout) :: response
      type(plan_t) :: middle
      real(wp) :: step, moves(2)
      integer :: j, side

      middle = self%plan
      call seed(self, data, 0)
      do j = 1, size(columns)
         associate (k => columns(j), x => unknowns%values(columns(j)), n_u => size(middle%u, 1))
            step = difference_share*recipe%rtol**(1.0_wp/3)*merge(unknowns%typical(k), 1.0_wp, unknowns%typical(k) > 0)
            moves = min(max(x + [-step, step], unknowns%lower(k)), unknowns%upper(k)) - x
            do side = 1, merge(2, 0, moves(1) < moves(2))
               self%plan%u = middle%u + moves(side)*spread(middle%seeds(:n_u, j), 2, size(middle%lengths))
               self%plan%p = middle%p + moves(side)*middle%seeds(n_u + 1:, j)
               call integrate(self, data, recipe, monitor, response)
               if (response%status /= status_ok) return
               step = (2*side - 3)*(moves(2) - moves(1))
               response%samples(:, j, :) = response%samples(:, j, :) + response%samples(:, 0, :)/step
               response%states(:, j, :) = response%states(:, j, :) + response%states(:, 0, :)/step
            end do
         end associate
      end do
      self%plan%u = middle%u
      self%plan%p = middle%p
      call integrate(self, data, recipe, monitor, response)
   end subroutine difference
end module dynowrap_fit_response
