!> Integrates the plans of one problem and start, at tolerances that follow the problem's sizes.
module dynowrap_dyno_trials
   use dynowrap_description, only: description_t, start_t
   use dynowrap_dynamic_problem, only: plan_t
   use dynowrap_flow_forward, only: forward_t
   use dynowrap_flow_guard, only: audit_parts
   use dynowrap_flow_replay, only: grid_states
   use dynowrap_flow_settings, only: flow_counters_t, flow_settings_t, integrator_automatic, interpolation_native
   use dynowrap_functionals, only: functionals_t
   use dynowrap_kinds, only: wp, not_a_number
   use dynowrap_monitor, only: monitor_t
   use dynowrap_dyno_sizes, only: first_sizes, pass_t, sizes_t
   use dynowrap_status, only: status_ok, status_integration_failed, must_unwind
   implicit none (type, external)
   private

   real(wp), parameter, public :: tightest_rtol = 1e-12_wp  !! A check must still find a digit beyond it.
   real(wp), parameter :: tightening = 100     !! Enough for the finer of two runs to count as the truth.
   real(wp), parameter :: atol_share = 0.01_wp !! By default, atol is this share of rtol times each state's size.
   !> Times a state's size. Below it, no step that t can resolve gets past a jump in the rates.
   real(wp), parameter :: least_atol = 1e-14_wp
   real(wp), parameter :: least_given_atol = 1e-30_wp  !! Keeps the error weights of a state at zero finite.
   !> Gradients steer and values decide, so adjoints may be less accurate by these factors, up to a tolerance.
   real(wp), parameter :: exact_slack = 100, callback_slack = 1000, loosest_adjoint = 1e-4_wp
   real(wp), parameter :: forward_noise = 1e-7_wp  !! Adjoints tighter than this would follow one-sided differences'.
   integer, parameter :: stiff_steps = 20  !! On each interval. More suggest stiffness, which magnifies that noise.
   !> A survey gives up on a tolerance that needs more steps than any smooth model would.
   integer, parameter :: survey_steps = 2000, survey_steps_per_interval = 100, survey_growth = 10, spare_steps = 1000
   integer, parameter :: most_surveys = 8        !! Each finds states as small as the last one's tolerance.
   real(wp), parameter :: overrated = 0.01_wp    !! A state under this share of its size has lost two digits.

   !> As the user gave them; NaN for the default. A given atol is absolute.
   type, public :: accuracy_t
      real(wp) :: rtol = not_a_number, atol = not_a_number
      real(wp) :: max_step = huge(1.0_wp)
   end type accuracy_t

   !> The sizes for differences are those of the trials, even where the tolerances follow the solution.
   type, extends(functionals_t) :: sized_functionals_t
   contains
      procedure :: note_sizes
   end type sized_functionals_t

   !> Once `halt` is set, every pass fails at once with it. So a caller may finish a bounded loop before it looks.
   type, public :: trials_t
      type(sized_functionals_t) :: problem
      type(start_t) :: start
      type(plan_t) :: guess
      type(sizes_t) :: sizes
      class(monitor_t), pointer :: monitor => null()
      integer :: halt = status_ok         !! The status for which the work must unwind.
      real(wp) :: rtol = 0
      logical :: noisy = .false.          !! Whether callbacks need central differences.
      logical :: audited = .false.        !! Whether callbacks are sampled within the steps, as the judge samples them.
      real(wp) :: widening = 1            !! Of the steps for differences, to see a small part of a large cost.
      logical :: keen = .false.           !! Whether offsets and decays keep their digits.
      type(flow_settings_t) :: settings   !! Of the latest `tune`.
      type(forward_t) :: forward          !! Of the latest pass.
      real(wp), private :: atol = 0, first_rtol = 0, least_rtol = 0
   contains
      procedure :: prepare, tune, integrate, survey, note, finer_rtol, tighten, row_sizes
   end type trials_t
contains
   subroutine prepare(self, description, start, accuracy, default_rtol, monitor)
      class(trials_t), intent(inout) :: self
      type(description_t), target, intent(in) :: description
      type(start_t), intent(in) :: start
      type(accuracy_t), intent(in) :: accuracy
      real(wp), intent(in) :: default_rtol
      class(monitor_t), target, intent(inout) :: monitor

      self%start = start
      self%monitor => monitor
      call self%problem%describe(description)
      call self%problem%begin(start, self%guess)
      call self%problem%tabulate_plainly(self%guess)
      self%sizes = first_sizes(description, start, self%guess)
      self%settings = flow_settings_t(integrator=integrator_automatic, interpolation=interpolation_native, &
                                      max_step=accuracy%max_step)
      ! Far from t = 0, as with dates in seconds, the rounding of t itself limits the accuracy.
      associate (blur => spacing(start%grid(1))/sum(start%lengths))
         self%least_rtol = max(tightest_rtol, 10*blur)
         self%rtol = merge(accuracy%rtol, max(default_rtol, tightening*blur), accuracy%rtol > 0)
      end associate
      self%first_rtol = self%rtol
      self%atol = accuracy%atol
   end subroutine prepare

   subroutine note_sizes(self, peak, x)
      class(sized_functionals_t), intent(inout) :: self
      real(wp), intent(in) :: peak(:), x(:)

      associate (unused => self%n_states + size(peak) + size(x))
      end associate
   end subroutine note_sizes

   pure subroutine note(self, status)
      class(trials_t), intent(inout) :: self
      integer, intent(in) :: status

      if (must_unwind(status)) self%halt = status
   end subroutine note

   !> Of the cost and of every constraint.
   pure function row_sizes(self)
      class(trials_t), intent(in) :: self
      real(wp) :: row_sizes(1 + self%problem%n_constraints)

      row_sizes = self%sizes%of_functionals(self%problem%subject)
   end function row_sizes

   pure real(wp) function finer_rtol(self)
      class(trials_t), intent(in) :: self

      finer_rtol = max(self%rtol/tightening, min(self%rtol, self%least_rtol)/10)
   end function finer_rtol

   !> Integrate more accurately from now on, if that is possible.
   pure subroutine tighten(self, changed)
      class(trials_t), intent(inout) :: self
      logical, intent(out), optional :: changed

      if (present(changed)) changed = self%rtol > self%least_rtol
      self%rtol = max(self%rtol/tightening, min(self%rtol, self%least_rtol))
   end subroutine tighten

   !> Bring the settings and the models into line with the sizes, for `rtol` or else the usual one.
   subroutine tune(self, rtol)
      class(trials_t), intent(inout) :: self
      real(wp), intent(in), optional :: rtol
      real(wp) :: gain
      integer :: k

      associate (it => self%settings, u => self%problem%description%controls, point => self%sizes%point, &
                 n => size(self%start%x0%guess), n_nodes => size(self%guess%u, 1) - size(self%start%coefficients, 1))
         it%rtol = self%rtol
         if (present(rtol)) it%rtol = rtol
         ! A tighter run gains still more in atol, since an error in a small state may grow with the state.
         gain = min(it%rtol/self%first_rtol, 1.0_wp)
         it%atol = max(atol_share*it%rtol*sqrt(gain), least_atol)
         if (self%atol >= 0) it%atol = max(self%atol/maxval(point(2:1 + n))*gain, least_given_atol)
         it%adjoint_slack = merge(exact_slack, callback_slack, self%problem%description%is_exact())
         it%adjoint_slack = max(min(it%adjoint_slack, loosest_adjoint/it%rtol), 1.0_wp)
         it%state_size = point(2:1 + self%problem%n_states)
         it%input_size = [(spread(point(1 + n + k), 1, u(k)%last - u(k)%first + 1), k=1, size(u)), &
                          point(2:1 + n_nodes), point(2 + n + size(u):), point(1 + self%problem%free_x0)]
         it%row_size = self%row_sizes()
         it%audit = merge(point(1)/audit_parts, huge(gain), self%audited)
         it%following = self%keen
         self%forward%tolerances%keen = self%keen
         self%forward%tolerances%atol = merge(self%atol*gain, 0.0_wp, self%atol >= 0)
         if (self%keen) self%forward%tolerances%expected = atol_share*[it%state_size, &
                                                                       it%row_size(1 + self%problem%integrand_row)]
         call self%problem%instant%set_sizes(self%widening*point, self%sizes%lower, self%sizes%upper, &
                                             central=self%noisy .or. it%rtol*it%adjoint_slack < forward_noise)
      end associate
   end subroutine tune

   recursive subroutine integrate(self, plan, pass, rtol, most_steps)
      class(trials_t), target, intent(inout) :: self
      type(plan_t), intent(in) :: plan
      type(pass_t), intent(out) :: pass
      real(wp), intent(in), optional :: rtol
      integer, intent(in), optional :: most_steps
      type(flow_counters_t) :: counters

      pass%plan = plan
      pass%status = self%halt
      associate (n => size(self%start%x0%guess), points => size(self%start%grid))
         allocate (pass%values(0:self%problem%n_constraints), pass%grid(points), pass%states(n, points), &
                   pass%largest(n), pass%extent(n), source=not_a_number)
      end associate
      if (self%halt /= status_ok) return
      call self%tune(rtol)
      call self%problem%instant%forget()
      self%forward%step_budget = huge(1)
      if (present(most_steps)) self%forward%step_budget = most_steps
      call self%forward%run(self%problem, plan, self%settings, counters, self%monitor, pass%values, pass%status)
      call self%note(pass%status)
      pass%steps = self%forward%steps
      pass%grid(:) = self%forward%samples%grid
      call grid_states(self%forward, pass%states)
      call measure_states(self%forward, pass)
      if (pass%status == status_ok .and. pass%steps > stiff_steps*size(plan%lengths)) self%noisy = .true.
   end subroutine integrate

   !> From the ends of the steps and a point within each, since one step may take a state out and back.
   pure subroutine measure_states(forward, pass)
      type(forward_t), intent(in) :: forward
      type(pass_t), intent(inout) :: pass
      real(wp), dimension(size(pass%largest)) :: x, low, high
      integer :: j, k

      low = huge(x)
      high = -huge(x)
      do j = 1, forward%history%n_legs
         associate (leg => forward%history%legs(j), t => forward%history%t, ends => forward%history%x)
            do k = leg%first, leg%last
               x = ends(:, k)
               if (k < leg%last .and. leg%last_piece >= leg%first_piece) then
                  call forward%history%state_at(leg, 0.6_wp*t(k) + 0.4_wp*t(k + 1), x)
               end if
               low = min(low, x, ends(:, k))
               high = max(high, x, ends(:, k))
            end do
         end associate
      end do
      pass%largest = max(-low, high, 0.0_wp)
      pass%extent = max(high, low) - low
   end subroutine measure_states

   !> Integrate with no knowledge of the states' sizes, and learn them. The pass is the latest.
   recursive subroutine survey(self, plan, pass, rtol)
      class(trials_t), target, intent(inout) :: self
      type(plan_t), intent(in) :: plan
      type(pass_t), intent(out) :: pass
      real(wp), intent(in), optional :: rtol
      real(wp) :: earlier(size(self%start%x0%guess))
      integer :: round, steps

      associate (sizes => self%sizes%point(2:1 + size(earlier)), unknown => self%start%x0%guess == 0)
         steps = merge(survey_steps + survey_steps_per_interval*size(plan%lengths), huge(1), any(unknown))
         call self%integrate(plan, pass, rtol, steps)
         if (pass%status == status_integration_failed .and. any(unknown)) then
            ! A state that rests at zero cannot be followed so closely through rounding noise or a sudden start.
            sizes = merge(max(maxval(sizes), 1.0_wp), sizes, unknown)
            call self%integrate(plan, pass, rtol)
         end if
         do round = 1, most_surveys
            if (pass%status /= status_ok) return
            earlier = sizes
            where (pass%largest > 0 .and. pass%largest < overrated*earlier) sizes = pass%largest
            if (all(sizes == earlier)) exit
            steps = int(min(real(survey_growth, wp)*pass%steps + spare_steps, real(huge(1), wp)))
            call self%integrate(plan, pass, rtol, steps)
            if (pass%status == status_ok .or. self%halt /= status_ok) cycle
            sizes = earlier  ! Those states are rounding noise.
            call self%integrate(plan, pass, rtol)
            return
         end do
         if (pass%status == status_ok) sizes = max(sizes, pass%largest)
      end associate
   end subroutine survey
end module dynowrap_dyno_trials
