!> The one driver of integration: states, integrals and any forward sensitivities from t0 to the end, restarted at
!> every grid point, breakpoint and event.
module dynowrap_flow_forward
   use dynowrap_flow_crossing, only: crossing_matrix, nudge_at
   use dynowrap_flow_guard, only: find_jump, find_stop
   use dynowrap_flow_history, only: history_t
   use dynowrap_flow_locator, only: locator_t
   use dynowrap_flow_marks, only: count_up_to, place_marks
   use dynowrap_flow_motion, only: choose_stepper, motion_t
   use dynowrap_dynamic_problem, only: dynamic_problem_t, plan_t, rounding_margin, samples_t, stage_t
   use dynowrap_flow_settings, only: flow_counters_t, flow_settings_t, interpolation_none, sizes_or_ones
   use dynowrap_flow_tolerances, only: tolerances_t
   use dynowrap_kinds, only: wp, all_finite, not_a_number
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_ok, status_bad_argument, status_integration_failed, status_not_finite
   use dynowrap_stepper, only: stepper_t
   implicit none (type, external)
   private

   !> While nothing controls the error in some sensitivity, the first step is at most this share of the horizon.
   real(wp), parameter :: blind_share = 1e-3_wp

   !> Sees each interval's start and the end of every step.
   type, abstract, public :: step_observer_t
   contains
      procedure(observe_interface), deferred :: observe
   end type step_observer_t

   type, public :: forward_t
      type(motion_t) :: motion
      type(history_t) :: history
      type(samples_t) :: samples
      type(tolerances_t) :: tolerances       !! Used if the settings say `following`, as sensitivities need.
      integer, allocatable :: order(:)       !! The marks, in time order.
      real(wp), allocatable :: starts(:, :)  !! The state with which each interval is entered.
      real(wp) :: t = 0                      !! How far the pass came,
      real(wp), allocatable :: x(:), integrals(:)  !! with what,
      real(wp), allocatable :: dx(:, :), d_integrals(:, :)  !! and with what derivatives; see the plan's `seeds`.
      integer :: steps = 0
      integer :: step_budget = huge(1)       !! A pass that needs more steps fails.
      class(stepper_t), allocatable, private :: stepper
      type(locator_t), private :: locator
      class(step_observer_t), pointer, private :: observer => null()
      integer, private :: next_mark = 1, taken_back = 0
      logical, private :: has_events = .false., resume = .false., following = .false., guarded = .false.
      real(wp), private :: audit = 0, rtol = 0
   contains
      procedure :: run, repeat_interval
   end type forward_t

   abstract interface
      recursive subroutine observe_interface(self, stage, t, x, integrals, status)
         import :: stage_t, step_observer_t, wp
         implicit none (type, external)
         class(step_observer_t), intent(inout) :: self
         type(stage_t), intent(in) :: stage
         real(wp), intent(in) :: t, x(:), integrals(:)
         integer, intent(out) :: status
      end subroutine observe_interface
   end interface
contains
   recursive subroutine run(self, problem, plan, settings, counters, monitor, values, status, observer)
      class(forward_t), target, intent(inout) :: self
      class(dynamic_problem_t), target, intent(inout) :: problem
      type(plan_t), intent(in) :: plan
      type(flow_settings_t), intent(in) :: settings
      type(flow_counters_t), intent(inout) :: counters
      class(monitor_t), target, intent(inout) :: monitor
      real(wp), intent(out) :: values(0:)
      integer, intent(out) :: status
      class(step_observer_t), target, intent(inout), optional :: observer
      integer :: j

      values = not_a_number
      counters%forward_passes = counters%forward_passes + 1
      call prepare(self, problem, plan, settings, status)
      self%motion%monitor => monitor
      if (present(observer)) self%observer => observer
      do j = 1, size(plan%lengths)
         if (status /= status_ok) exit
         self%starts(:, j) = self%x
         if (settings%reintegrate) call forget(self)
         call cross_interval(self, plan, j, counters, monitor, status)
      end do
      self%observer => null()
      self%motion%monitor => null()
      if (status == status_ok) call problem%point_values(plan, self%samples, values, status)
      if (status /= status_ok) return
      values(problem%integrand_row) = values(problem%integrand_row) + self%integrals
      if (.not. all_finite(values)) status = status_not_finite
   end subroutine run

   !> Compute one interval's history again, in place of what is kept.
   recursive subroutine repeat_interval(self, plan, interval, counters, monitor, status)
      class(forward_t), target, intent(inout) :: self
      type(plan_t), intent(in) :: plan
      integer, intent(in) :: interval
      type(flow_counters_t), intent(inout) :: counters
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status

      counters%reintegrations = counters%reintegrations + 1
      call forget(self)
      self%x = self%starts(:, interval)
      self%integrals = 0
      self%steps = 0
      self%next_mark = count(self%samples%interval < interval) + 1
      call cross_interval(self, plan, interval, counters, monitor, status)
   end subroutine repeat_interval

   subroutine forget(self)
      type(forward_t), intent(inout) :: self

      call self%history%clear()
      self%resume = .false.
   end subroutine forget

   subroutine prepare(self, problem, plan, settings, status)
      type(forward_t), target, intent(inout) :: self
      class(dynamic_problem_t), target, intent(inout) :: problem
      type(plan_t), intent(in) :: plan
      type(flow_settings_t), intent(in) :: settings
      integer, intent(out) :: status
      real(wp) :: row_size(0:problem%n_constraints)

      self%t = problem%t0
      self%steps = 0
      self%next_mark = 1
      self%resume = .false.
      self%integrals = spread(0.0_wp, 1, size(problem%integrand_row))
      self%x = spread(0.0_wp, 1, problem%n_states + problem%n_algebraic)
      self%starts = spread(self%x, 2, size(plan%lengths))
      call self%history%prepare(problem%n_states, problem%n_algebraic, settings%interpolation, settings%max_saved)
      call self%motion%attach(problem, plan, status)
      self%motion%max_step = settings%max_step
      self%following = settings%following
      self%audit = settings%audit
      self%rtol = settings%rtol
      self%guarded = problem%rough .or. (problem%opaque .and. settings%audit < huge(settings%audit))
      if (status == status_ok) call place_marks(problem, plan, self%samples, self%order, status)
      if (status == status_ok .and. .not. all_finite(plan%flat())) status = status_not_finite
      if (status == status_ok .and. any(plan%lengths < 0)) status = status_bad_argument
      if (status == status_ok) call choose_stepper(settings, self%stepper, status)
      if (status /= status_ok) return
      self%dx = spread(self%x(:problem%n_states), 2, plan%derivatives())
      self%d_integrals = spread(self%integrals, 2, plan%derivatives())
      if (self%following) then
         call self%stepper%prepare(self%motion, merge(0.0_wp, settings%rtol, self%tolerances%keen), [0.0_wp], status)
      else
         row_size = sizes_or_ones(settings%row_size, size(row_size))
         call self%stepper%prepare(self%motion, settings%rtol, settings%atol* &
                                   [sizes_or_ones(settings%state_size, problem%n_states), &
                                    row_size(problem%integrand_row)], status)
      end if
      self%has_events = allocated(problem%event_direction)
      if (self%has_events) self%has_events = size(problem%event_direction) > 0
      self%locator%motion => self%motion
      self%locator%audit = settings%audit
      if (status == status_ok .and. self%has_events) then
         call self%locator%prepare(problem%event_direction, problem%n_states, status)
      end if
   end subroutine prepare

   recursive subroutine cross_interval(self, plan, interval, counters, monitor, status)
      type(forward_t), target, intent(inout) :: self
      type(plan_t), intent(in) :: plan
      integer, intent(in) :: interval
      type(flow_counters_t), intent(inout) :: counters
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      real(wp) :: leg_start
      integer :: event, knots_before, steps_before

      knots_before = self%history%n_knots
      steps_before = self%steps
      self%t = self%samples%grid(interval - 1)
      call self%motion%enter_interval(plan, interval, self%t)
      call monitor%poll(status)
      if (status == status_ok .and. self%motion%problem%starts_afresh(interval)) call set_out(self, status)
      associate (finish => self%samples%grid(interval))
         do while (status == status_ok)
            leg_start = self%t
            call cross_leg(self, next_stop(self%motion%problem, self%t, finish), finish, monitor, event, status)
            if (status == status_ok .and. event /= 0) call cross_event(self, event, leg_start, status)
            if (event == 0 .and. self%t == finish) exit
         end do
      end associate
      counters%forward_steps = counters%forward_steps + self%steps - steps_before
      counters%saved_on_interval = max(counters%saved_on_interval, self%history%n_knots - knots_before)
      counters%saved = max(counters%saved, self%history%n_knots)
   end subroutine cross_interval

   !> Take up the states that the problem gives the first interval, or a lifted one.
   recursive subroutine set_out(self, status)
      type(forward_t), intent(inout) :: self
      integer, intent(out) :: status

      associate (problem => self%motion%problem, stage => self%motion%stage)
         call problem%initial_state(stage, self%x, status)
         if (status == status_ok .and. .not. all_finite(self%x)) status = status_not_finite
         if (status == status_ok .and. size(self%dx, 2) > 0) call problem%push_initial(stage, self%dx, status)
         if (self%following) call self%tolerances%begin(self%x(:problem%n_states), size(self%integrals), &
                                                        size(self%dx, 2))
      end associate
   end subroutine set_out

   !> The first breakpoint after t, or the interval's end.
   pure real(wp) function next_stop(problem, t, finish)
      class(dynamic_problem_t), intent(in) :: problem
      real(wp), intent(in) :: t, finish
      integer :: next

      next_stop = finish
      if (.not. allocated(problem%breakpoints) .or. problem%discrete) return
      next = 1 + count_up_to(problem%breakpoints, t + rounding_margin(problem%t0, t))
      if (next > size(problem%breakpoints)) return
      next_stop = problem%breakpoints(next)
      if (next_stop >= finish - rounding_margin(problem%t0, finish)) next_stop = finish
   end function next_stop

   !> Make the jump. First derivatives go through it; second ones are not provided for.
   recursive subroutine cross_event(self, event, leg_start, status)
      type(forward_t), intent(inout) :: self
      integer, intent(in) :: event
      real(wp), intent(in) :: leg_start
      integer, intent(out) :: status
      real(wp), allocatable :: matrix(:, :), change(:, :)
      real(wp) :: before(size(self%x)), approaching(self%motion%block), nudge

      before = self%x
      call self%motion%problem%jump(event, self%motion%stage, self%t, self%x, status)
      if (status /= status_ok .or. size(self%dx, 2) == 0) return
      nudge = nudge_at(leg_start, self%t)
      call self%stepper%interpolate(max(self%t - nudge, leg_start), approaching)
      call crossing_matrix(self%motion, event, self%t, nudge, approaching, before, self%x, matrix, status)
      if (status /= status_ok) return
      associate (n => self%motion%block, seeds => self%motion%stage%seeds)
         change = matmul(matrix(:, :n), self%dx) + matmul(matrix(:, n + 1:n + size(seeds, 1)), seeds)
         self%dx(:, :) = change(:n, :)
         self%d_integrals(:, :) = self%d_integrals + change(n + 1:, :)
      end associate
   end subroutine cross_event

   !> Go on to `t_stop` or to the first event before it.
   recursive subroutine cross_leg(self, t_stop, finish, monitor, event, status)
      type(forward_t), target, intent(inout) :: self
      real(wp), intent(in) :: t_stop, finish
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: event, status

      event = 0
      call self%motion%enter_leg(self%t, t_stop)
      call self%motion%problem%pass_time(self%t, self%x)
      call settle_here(self, status)
      if (status /= status_ok) return
      call self%history%open_leg(self%motion%stage%index, self%t, self%x, self%next_mark, status)
      if (status == status_ok) call observe_here(self, status)
      if (status /= status_ok) return
      do while (mark_is_due(self, self%t))
         call take_sample(self, self%x, self%dx)
      end do
      if (self%motion%problem%discrete) then
         if (t_stop > self%t) call map_state(self, status)
      else if (t_stop - self%t > self%motion%margin/8) then
         call integrate(self, t_stop, monitor, event, status)
      end if
      if (status /= status_ok) return
      if (event == 0) self%t = t_stop
      call settle_here(self, status)
      if (status /= status_ok) return
      do while (event == 0 .and. self%t == finish .and. self%next_mark <= size(self%order))
         if (self%samples%interval(self%order(self%next_mark)) /= self%motion%stage%index) exit
         call take_sample(self, self%x, self%dx)
      end do
      call self%history%close_leg(self%t, self%x, self%next_mark - 1, event, status)
   end subroutine cross_leg

   recursive subroutine map_state(self, status)
      type(forward_t), intent(inout) :: self
      integer, intent(out) :: status
      real(wp), dimension(self%motion%n) :: y, next

      y = packed(self)
      call self%motion%rhs(self%t, y, next, status)
      if (status /= status_ok) return
      associate (jets => self%motion%block*self%motion%copies)
         next(jets + 1:) = y(jets + 1:) + next(jets + 1:)
      end associate
      self%x(:) = next(:size(self%x))
      call unpack_rest(self, next)
      if (.not. self%following) return
      associate (peak => self%tolerances%peak(:size(self%x)))
         peak = max(peak, abs(self%x))
         call self%motion%problem%note_sizes(peak, self%x)
      end associate
   end subroutine map_state

   recursive subroutine integrate(self, t_stop, monitor, event, status)
      type(forward_t), target, intent(inout) :: self
      real(wp), intent(in) :: t_stop
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: event, status
      real(wp) :: goal, t_event

      event = 0
      goal = t_stop
      self%taken_back = 0
      call restart(self, status, self%resume)
      do while (status == status_ok .and. self%t /= t_stop .and. event == 0)
         if (self%t == goal) goal = t_stop
         call self%stepper%step(self%motion, goal, status)
         if (status == status_integration_failed) then
            call hop(self, t_stop, status)
            goal = t_stop
            cycle
         end if
         t_event = self%stepper%t
         if (status == status_ok .and. self%guarded) then
            call find_stop(self%motion, self%stepper, self%audit, t_event, status)
         end if
         if (status /= status_ok) return
         if (t_event < self%stepper%t) then
            goal = t_event
            call take_back(self, status)
         else
            if (self%has_events) call self%locator%locate(self%stepper, event, t_event, status)
            if (status == status_ok) call accept_step(self, t_event, event /= 0 .or. t_event == t_stop, status)
            if (status == status_ok) call aim(self, self%stepper%y)
         end if
         if (status == status_ok .and. self%steps > self%step_budget) status = status_integration_failed
         if (status == status_ok .and. mod(self%steps, 4) == 0) call monitor%poll(status)
      end do
   end subroutine integrate

   recursive subroutine restart(self, status, resume)
      type(forward_t), intent(inout) :: self
      integer, intent(out) :: status
      logical, value :: resume  !! Whether the stepper may use what it has learnt.
      real(wp) :: y(self%motion%n)

      y = packed(self)
      call aim(self, y)
      call self%stepper%start(self%motion, self%t, y, status, resume)
      if (status == status_ok .and. self%has_events) call self%locator%arm(self%stepper, status, resume=self%resume)
      self%resume = .true.
   end subroutine restart

   !> Drop the stepper's last step. It still counts towards the limit on steps, which a restart would reset.
   recursive subroutine take_back(self, status)
      type(forward_t), intent(inout) :: self
      integer, intent(out) :: status

      self%steps = self%steps + 1
      self%taken_back = self%taken_back + self%stepper%steps_since_start
      status = status_integration_failed
      if (self%taken_back > self%stepper%max_steps) return
      self%motion%x = self%x
      call restart(self, status, self%resume)
   end subroutine take_back

   !> No step is short enough to cross a jump in the rates that is large beside the tolerances. But the stepper has then
   !> located it to the rounding of t, so it is a breakpoint like any other: set out afresh from just beyond it.
   recursive subroutine hop(self, t_stop, status)
      type(forward_t), intent(inout) :: self
      real(wp), intent(in) :: t_stop
      integer, intent(inout) :: status
      real(wp) :: width, beyond(self%motion%block)
      logical :: found

      self%taken_back = self%taken_back + self%stepper%steps_since_start + 1
      if (self%taken_back > self%stepper%max_steps) return
      width = rounding_margin(self%motion%problem%t0, self%t)
      call find_jump(self%motion, self%t, self%x, width, 1/self%stepper%weights, found, beyond, status)
      if (status == status_ok .and. .not. found) status = status_integration_failed
      if (status /= status_ok) return
      call unpack_rest(self, self%stepper%y)
      self%x(:self%motion%block) = beyond
      self%t = min(self%t + width, t_stop)
      if (self%t < t_stop) call restart(self, status, .false.)
   end subroutine hop

   !> Set the tolerances and the limits of a step from y.
   subroutine aim(self, y)
      type(forward_t), intent(inout) :: self
      real(wp), contiguous, intent(in) :: y(:)

      associate (stepper => self%stepper, motion => self%motion, jets => self%motion%block*self%motion%copies, &
                 horizon => self%samples%grid(ubound(self%samples%grid, 1)) - self%samples%grid(0))
         stepper%max_step = motion%longest_step()
         if (self%history%interpolation == interpolation_none .and. .not. (self%has_events .or. self%guarded)) then
            stepper%dense_from = huge(1.0_wp)
            if (mark_is_due(self, huge(1.0_wp))) stepper%dense_from = self%samples%t(self%order(self%next_mark))
         end if
         if (.not. self%following) return
         call self%tolerances%follow(self%rtol, motion%block, motion%copies, y(:jets), y(jets + 1:), &
                                     stepper%atol(:jets), stepper%atol(jets + 1:))
         call motion%problem%note_sizes(self%tolerances%peak, self%x)
         if (.not. self%resume .or. self%steps == 0) then
            if (self%tolerances%is_blind()) stepper%max_step = min(stepper%max_step, blind_share*horizon)
         end if
      end associate
   end subroutine aim

   !> The stepper's y.
   pure function packed(self) result(y)
      type(forward_t), intent(in) :: self
      real(wp) :: y(self%motion%n)

      y = [self%x(:self%motion%block), self%dx, self%integrals, self%d_integrals]
   end function packed

   !> All but the states themselves, from the stepper's y.
   pure subroutine unpack_rest(self, y)
      type(forward_t), intent(inout) :: self
      real(wp), intent(in) :: y(:)

      associate (jets => self%motion%block*self%motion%copies)
         self%integrals(:) = y(jets + 1:jets + size(self%integrals))
         if (self%motion%copies == 1) return
         self%dx(:, :) = reshape(y(self%motion%block + 1:jets), shape(self%dx))
         self%d_integrals(:, :) = reshape(y(jets + size(self%integrals) + 1:), shape(self%d_integrals))
      end associate
   end subroutine unpack_rest

   !> Take over the stepper's last step as far as t.
   recursive subroutine accept_step(self, t, is_last, status)
      type(forward_t), intent(inout) :: self
      real(wp), intent(in) :: t
      logical, intent(in) :: is_last
      integer, intent(out) :: status
      real(wp) :: y(self%motion%n)

      self%steps = self%steps + 1
      do while (mark_is_due(self, t))
         associate (t_mark => self%samples%t(self%order(self%next_mark)))
            call self%stepper%interpolate(t_mark, y)
            call self%motion%complete(t_mark, y, status)
         end associate
         if (status /= status_ok) return
         call take_sample(self, self%motion%x, y(self%motion%block + 1:))
      end do
      y = self%stepper%y
      if (t /= self%stepper%t) call self%stepper%interpolate(t, y)
      call self%motion%complete(t, y, status)
      if (status /= status_ok) return
      self%t = t
      self%x(:) = self%motion%x
      self%motion%anchor(:) = self%x
      if (is_last .or. self%guarded .or. associated(self%observer)) call unpack_rest(self, y)
      call self%history%add_step(self%stepper, t, self%x, is_last, status)
      if (status == status_ok) call observe_here(self, status)
   end subroutine accept_step

   !> Whether the next mark lies on this interval by t. One at the interval's end waits for any jump there.
   pure logical function mark_is_due(self, t)
      type(forward_t), intent(in) :: self
      real(wp), intent(in) :: t

      mark_is_due = self%next_mark <= size(self%order)
      if (.not. mark_is_due) return
      associate (k => self%order(self%next_mark), samples => self%samples)
         mark_is_due = samples%interval(k) == self%motion%stage%index .and. samples%t(k) <= t &
                       .and. samples%fraction(k) < 1
      end associate
   end function mark_is_due

   pure subroutine take_sample(self, x, dx)
      type(forward_t), intent(inout) :: self
      real(wp), intent(in) :: x(:), dx(size(self%dx, 1), size(self%dx, 2))

      self%samples%dx(:, :, self%order(self%next_mark)) = dx
      self%samples%x(:, self%order(self%next_mark)) = x
      self%next_mark = self%next_mark + 1
   end subroutine take_sample

   recursive subroutine settle_here(self, status)
      type(forward_t), intent(inout) :: self
      integer, intent(out) :: status

      status = status_ok
      if (self%motion%problem%n_algebraic == 0) return
      call self%motion%problem%settle(self%motion%stage, self%motion%inside(self%t), self%x, status)
      self%motion%x = self%x
      self%motion%anchor = self%x
      self%motion%t_settled = self%t
   end subroutine settle_here

   recursive subroutine observe_here(self, status)
      type(forward_t), intent(inout) :: self
      integer, intent(out) :: status

      status = status_ok
      if (.not. associated(self%observer)) return
      call self%observer%observe(self%motion%stage, self%t, self%x, self%integrals, status)
   end subroutine observe_here
end module dynowrap_flow_forward
