!> The judge's own integration of an answer's controls, parameters and initial state.
module dynowrap_hearing
   use dynowrap_description, only: description_t, outcome_t, start_t
   use dynowrap_dynamic_problem, only: plan_t, rounding_margin
   use dynowrap_flow_forward, only: forward_t
   use dynowrap_flow_guard, only: audit_parts
   use dynowrap_flow_marks, only: count_up_to, merged
   use dynowrap_flow_replay, only: enter, grid_states, state_on
   use dynowrap_flow_settings, only: flow_counters_t, flow_settings_t, integrator_automatic, interpolation_native
   use dynowrap_functionals, only: functionals_t
   use dynowrap_kinds, only: wp, infinity, not_a_number
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_ok, status_integration_failed, must_unwind
   implicit none (type, external)
   private

   !> A keen pass may take so many times the steps of a plain one, and so many more. Beyond that it follows noise.
   integer, parameter :: keen_growth = 20, keen_steps = 5000
   !> So may a first pass, with so many more for each interval, while it takes what starts at zero to stay small.
   integer, parameter :: survey_steps = 2000, survey_steps_per_interval = 100
   real(wp), parameter :: early_share = 0.01_wp  !! Of its later peak: the size of what starts at zero, in a keen pass.
   real(wp), parameter :: many_digits = 1e-4_wp  !! An offset or a decay that takes this much from a state needs one.

   !> With anchors, each piece of the horizon starts from the answer's own state.
   type, extends(functionals_t) :: anchored_t
      real(wp), allocatable :: anchors(:, :)   !! Columns (t, x), rising in time.
      real(wp), allocatable :: arrivals(:, :)  !! The differential states with which each was reached.
      integer :: passed = 0
   contains
      procedure :: pass_time
   end type anchored_t

   type, public :: hearing_t
      type(anchored_t) :: problem
      type(plan_t) :: plan
      type(forward_t) :: flow
      class(monitor_t), pointer :: monitor => null()
      type(flow_settings_t) :: settings
      ! Of the last pass.
      integer :: status = status_ok
      real(wp), allocatable :: values(:)        !! (0:) The functionals.
      real(wp), allocatable :: states(:, :)     !! On the grid.
      real(wp), allocatable :: low(:), high(:)  !! Of each state.
   contains
      procedure :: prepare, survey, run, run_keenly, needs_keenness, was_overrated, point_at
   end type hearing_t
contains
   !> Fixed values come from the start, so that an answer cannot change them.
   subroutine prepare(self, description, start, answer, atol, max_step, monitor)
      class(hearing_t), intent(out) :: self
      type(description_t), target, intent(in) :: description
      type(start_t), intent(in) :: start
      type(outcome_t), intent(in) :: answer
      real(wp), intent(in) :: atol, max_step  !! An `atol` of 0 follows the states.
      class(monitor_t), target, intent(inout) :: monitor
      real(wp) :: horizon

      self%monitor => monitor
      call self%problem%describe(description)
      call self%problem%begin(start, self%plan)
      associate (plan => self%plan, problem => self%problem, n => description%n_states)
         if (description%grid%free) plan%lengths = max(answer%grid(2:) - answer%grid(:size(plan%lengths)), 0.0_wp)
         plan%u = answer%coefficients
         plan%p = [merge(answer%p, start%p%guess, start%p%lower < start%p%upper), answer%states(problem%free_x0, 1)]
         ! Algebraic equations may have several roots, and the answer says which it means.
         where (abs(answer%states(n + 1:, 1)) < infinity) problem%x0(n + 1:) = answer%states(n + 1:, 1)
         call problem%tabulate_plainly(plan)
         allocate (problem%anchors(1 + n, 0), self%values(0:problem%n_constraints))
         allocate (self%states, mold=answer%states)
         horizon = sum(plan%lengths)
      end associate
      self%flow%tolerances%atol = atol
      self%settings = flow_settings_t(integrator=integrator_automatic, interpolation=interpolation_native, &
                                      following=.true., max_step=max_step, audit=horizon/audit_parts)
   end subroutine prepare

   !> The first pass. What rests at zero cannot be followed closely through rounding noise, and then gets a plain size.
   recursive subroutine survey(self, rtol)
      class(hearing_t), target, intent(inout) :: self
      real(wp), intent(in) :: rtol

      self%flow%step_budget = survey_steps + survey_steps_per_interval*size(self%plan%lengths)
      call self%run(rtol)
      self%flow%step_budget = huge(1)
      if (self%status /= status_integration_failed) return
      self%flow%tolerances%expected = spread(max(maxval(abs(self%states(:, 1))), 1.0_wp), 1, self%flow%motion%outputs)
      call self%run(rtol)
   end subroutine survey

   !> In one piece, or with `anchors` piece by piece.
   recursive subroutine run(self, rtol, anchors)
      class(hearing_t), target, intent(inout) :: self
      real(wp), intent(in) :: rtol
      real(wp), intent(in), optional :: anchors(:, :)
      type(flow_counters_t) :: counters

      associate (problem => self%problem)
         problem%breakpoints = problem%description%breakpoints
         problem%passed = size(problem%anchors, 2)
         if (present(anchors)) then
            problem%anchors = anchors
            problem%arrivals = not_a_number + anchors(2:1 + problem%n_states, :)
            problem%breakpoints = merged(problem%breakpoints, anchors(1, :))
            problem%passed = 0
         end if
         call problem%instant%forget()
         self%settings%rtol = rtol
         call self%flow%run(problem, self%plan, self%settings, counters, self%monitor, self%values, self%status)
      end associate
      call grid_states(self%flow, self%states)
      call find_ranges(self)
   end subroutine run

   !> With every state's tolerance held to the range that it covers, and to its own size however far it decays. A model
   !> whose noise forbids that is integrated plainly.
   recursive subroutine run_keenly(self, rtol, anchors)
      class(hearing_t), target, intent(inout) :: self
      real(wp), intent(in) :: rtol
      real(wp), intent(in), optional :: anchors(:, :)
      real(wp), allocatable :: plain(:)

      call move_alloc(self%flow%tolerances%expected, plain)
      if (self%status == status_ok) self%flow%tolerances%expected = early_share*peaks(self)
      self%flow%step_budget = int(min(real(keen_growth, wp)*self%flow%steps + keen_steps, real(huge(1), wp)))
      self%flow%tolerances%keen = .true.
      call self%run(rtol, anchors)
      self%flow%tolerances%keen = .false.
      call move_alloc(plain, self%flow%tolerances%expected)
      self%flow%step_budget = huge(1)
      if (self%status /= status_ok .and. .not. must_unwind(self%status)) call self%run(rtol, anchors)
   end subroutine run_keenly

   !> Of the differential states in the last pass, and the integrals at its end.
   pure function peaks(self)
      type(hearing_t), intent(in) :: self
      real(wp) :: peaks(self%flow%motion%outputs)

      associate (n => self%problem%n_states)
         peaks = [max(-self%low(:n), self%high(:n)), abs(self%flow%integrals)]
      end associate
   end function peaks

   !> Whether something that started at zero stayed far below the size that the last pass took it to have.
   pure logical function was_overrated(self)
      class(hearing_t), intent(in) :: self
      real(wp) :: reached(self%flow%motion%outputs)

      reached = peaks(self)
      was_overrated = any(reached > 0 .and. reached < early_share*self%flow%tolerances%peak)
   end function was_overrated

   !> Whether some state of the last pass moved little beside its offset, or lay far below its peak for a while.
   pure logical function needs_keenness(self)
      class(hearing_t), intent(in) :: self
      real(wp) :: peak(self%problem%n_states)
      integer :: k

      associate (n => self%problem%n_states, history => self%flow%history)
         peak = max(-self%low(:n), self%high(:n))
         needs_keenness = any(self%high(:n) > self%low(:n) .and. self%high(:n) - self%low(:n) < many_digits*peak)
         peak = 0
         do k = 2, history%n_knots
            if (history%t(k) == history%t(k - 1)) cycle
            peak = max(peak, abs(history%x(:n, k - 1)))
            if (any(max(abs(history%x(:n, k)), abs(history%x(:n, k - 1))) < many_digits**2*peak)) then
               needs_keenness = .true.
            end if
         end do
      end associate
   end function needs_keenness

   !> From the ends of the steps and a point within each, since one step may take a state out and back.
   pure subroutine find_ranges(self)
      type(hearing_t), intent(inout) :: self
      real(wp), parameter :: within = 0.4_wp  ! Off centre, where a state that is odd about the middle shows too.
      real(wp) :: x(size(self%states, 1))
      integer :: j, k

      associate (history => self%flow%history)
         self%low = min(minval(history%x(:, :history%n_knots), 2), self%flow%x)
         self%high = max(maxval(history%x(:, :history%n_knots), 2), self%flow%x)
         do j = 1, history%n_legs
            associate (leg => history%legs(j))
               do k = leg%first, leg%first + leg%last_piece - leg%first_piece
                  call history%state_at(leg, history%t(k) + within*(history%t(k + 1) - history%t(k)), x)
                  self%low(:) = min(self%low, x)
                  self%high(:) = max(self%high, x)
               end do
            end associate
         end do
      end associate
   end subroutine find_ranges

   !> The (t, x, u, p) of the last pass at a time, and the largest magnitude of each state over the step that holds it.
   recursive subroutine point_at(self, t, point, nearby, status)
      class(hearing_t), intent(inout) :: self
      real(wp), intent(in) :: t
      real(wp), allocatable, intent(out) :: point(:), nearby(:)
      integer, intent(out) :: status
      real(wp) :: x(size(self%states, 1))
      integer :: k

      associate (history => self%flow%history)
         k = max(count_up_to(history%t(history%legs(:history%n_legs)%first), t), 1)
         associate (leg => history%legs(k))
            call enter(self%flow, self%plan, leg)
            call state_on(self%flow, leg, t, x, status)
            k = leg%first + count_up_to(history%t(leg%first + 1:leg%last - 1), t)
         end associate
         if (t >= self%flow%t) x = self%flow%x
         nearby = maxval(abs(history%x(:, k:k + 1)), 2)
      end associate
      call self%problem%instant%move_to(self%flow%motion%stage, self%flow%motion%inside(t), x)
      point = self%problem%instant%point
   end subroutine point_at

   !> The first anchor is the start, which the problem itself gives.
   subroutine pass_time(self, t, x)
      class(anchored_t), intent(inout) :: self
      real(wp), intent(in) :: t
      real(wp), intent(inout) :: x(:)

      do while (self%passed < size(self%anchors, 2))
         if (self%anchors(1, self%passed + 1) > t + rounding_margin(self%t0, t)) exit
         self%passed = self%passed + 1
         self%arrivals(:, self%passed) = x(:self%n_states)
         if (self%passed > 1) x(:self%n_states) = self%anchors(2:1 + self%n_states, self%passed)
      end do
   end subroutine pass_time
end module dynowrap_hearing
