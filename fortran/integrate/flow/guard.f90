!> Looks inside an accepted step for what its stages stepped over: a pulse, a window, a pole, or a wave met in phase.
!>
!> The step is halved until the model can hide nothing that matters in any part, and the rates are sampled at the end of
!> each part. A step is refused only on that evidence, so a bound that is too wide costs samples and never steps.
module dynowrap_flow_guard
   use dynowrap_dynamic_problem, only: path_samples
   use dynowrap_flow_motion, only: motion_t
   use dynowrap_kinds, only: wp
   use dynowrap_status, only: status_ok, must_unwind
   use dynowrap_stepper, only: stepper_t
   implicit none (type, external)
   private
   public :: find_stop, find_jump

   real(wp), parameter, public :: off_centre = 0.4727_wp  !! Where parts are cut, so that no period fits them all.
   !> Of one step. A pole takes about a hundred; a test between two states that stay equal would take all there are.
   integer, parameter, public :: most_parts = 2000
   !> A callback cannot be bounded, so an audit samples it at least so many times over the horizon.
   integer, parameter, public :: audit_parts = 2000
   !> Tolerances by which the rates' integral may differ from the step's polynomial. Its slope alone errs by tens.
   real(wp), parameter :: evidence = 100
   real(wp), parameter :: finest = 64*epsilon(1.0_wp)  !! A shorter part is lost in the rounding of t or of the step.
   integer, parameter :: highest_implicit_degree = 5

   type :: search_t
      real(wp) :: audit = 0                    !! The longest part, for a model that cannot be bounded.
      real(wp), allocatable :: missed(:)       !! Of each rate's integral, so far.
      real(wp), allocatable :: first(:), last(:)  !! The algebraic values at the step's ends.
      real(wp) :: stop = 0
      logical :: found = .false.
      integer :: parts = 0
   end type search_t
contains
   !> `t_stop` is the end of the stepper's last step if that stands. If not, the step must be taken again to this time.
   recursive subroutine find_stop(motion, stepper, audit, t_stop, status)
      type(motion_t), intent(inout) :: motion
      class(stepper_t), intent(in) :: stepper
      real(wp), intent(in) :: audit
      real(wp), intent(out) :: t_stop
      integer, intent(out) :: status
      type(search_t) :: search

      t_stop = stepper%t
      if (motion%problem%n_algebraic > 0) call motion%complete(stepper%t, stepper%y, status)
      if (motion%problem%n_algebraic > 0) search%first = motion%anchor(motion%block + 1:)
      if (motion%problem%n_algebraic > 0) search%last = motion%x(motion%block + 1:)
      search%audit = audit
      call search_part(search, motion, stepper, stepper%t_previous, stepper%t, status)
      if (search%found) t_stop = search%stop
   end subroutine find_stop

   !> Whether the rates jump within `width` after (t, x), and are level on both sides. A pole or a blow-up is not level.
   recursive subroutine find_jump(motion, t, x, width, tolerances, found, beyond, status)
      type(motion_t), intent(inout) :: motion
      real(wp), intent(in) :: t, x(:), width
      real(wp), intent(in) :: tolerances(:)  !! Of the stepper's y.
      logical, intent(out) :: found
      real(wp), intent(out) :: beyond(:)     !! The differential states at t + width.
      integer, intent(out) :: status
      real(wp), parameter :: offsets(4) = [0, -8, 1, 9]  ! Widths from t: a pair on each side.
      real(wp), parameter :: level = 0.01_wp             ! Of the jump.
      real(wp) :: rates(motion%outputs, size(offsets)), y(motion%block), weights(motion%outputs)
      integer :: k

      found = .false.
      rates = 0
      do k = 1, size(offsets)
         y = x(:size(y)) + width*(min(offsets(k), 1.0_wp)*rates(:size(y), 1) &
                                  + max(offsets(k) - 1, 0.0_wp)*rates(:size(y), 3))
         call motion%complete(t + offsets(k)*width, y, status)
         if (status == status_ok) call motion%rates_at(t + offsets(k)*width, motion%x, rates(:, k), status)
         if (status == status_ok) cycle
         if (.not. must_unwind(status)) status = status_ok
         return
      end do
      beyond = x(:size(y)) + width*rates(:size(y), 1)
      weights = 1/tolerances(places_of_values(motion))
      found = maxval(weights*max(abs(rates(:, 2) - rates(:, 1)), abs(rates(:, 4) - rates(:, 3)))) &
              < level*maxval(weights*abs(rates(:, 3) - rates(:, 1)))
   end subroutine find_jump

   !> Where the states and the integrals stand in the stepper's y, among their derivatives.
   pure function places_of_values(motion) result(places)
      type(motion_t), intent(in) :: motion
      integer :: places(motion%outputs), i

      places = [(i, i=1, motion%block), (motion%block*motion%copies + i, i=1, motion%outputs - motion%block)]
   end function places_of_values

   recursive subroutine search_part(self, motion, stepper, from, to, status)
      type(search_t), intent(inout) :: self
      type(motion_t), intent(inout) :: motion
      class(stepper_t), intent(in) :: stepper
      real(wp), intent(in) :: from, to
      integer, intent(out) :: status

      status = status_ok
      if (may_hide(self, motion, stepper, from, to)) then
         call search_part(self, motion, stepper, from, from + off_centre*(to - from), status)
         if (status /= status_ok .or. self%found) return
         call search_part(self, motion, stepper, from + off_centre*(to - from), to, status)
      else if (to < stepper%t) then  ! The stepper has seen its own end.
         call sample(self, motion, stepper, to, to - from, status)
      end if
   end subroutine search_part

   logical function may_hide(self, motion, stepper, from, to)
      type(search_t), intent(inout) :: self
      type(motion_t), intent(inout) :: motion
      class(stepper_t), intent(in) :: stepper
      real(wp), intent(in) :: from, to
      real(wp) :: times(path_samples), x(size(motion%x), path_samples), hidden(motion%outputs)
      integer :: k

      may_hide = motion%problem%opaque .and. to - from > self%audit
      if (may_hide .or. .not. motion%problem%rough) return
      self%parts = self%parts + 1
      if (self%parts > most_parts .or. to - from <= finest*(abs(to) + stepper%t - stepper%t_previous)) return
      associate (n => motion%block, span => motion%inside(to) - motion%inside(from))
         do k = 1, path_samples
            times(k) = min(motion%inside(from) + span*(k - 1)/(path_samples - 1), motion%inside(to))
            call stepper%interpolate(times(k), x(:n, k))
            if (size(x, 1) == n) cycle
            x(n + 1:, k) = self%last + (self%last - self%first)*(times(k) - stepper%t)/(stepper%t - stepper%t_previous)
         end do
      end associate
      call motion%problem%hidden_rates(motion%stage, times, x, hidden)
      if (any(hidden > 0)) may_hide = any(hidden*(to - from)*stepper%weights(places_of_values(motion)) > 1)
   end function may_hide

   !> Add what the step missed of the rates over a part that ends at t.
   recursive subroutine sample(self, motion, stepper, t, length, status)
      type(search_t), intent(inout) :: self
      type(motion_t), intent(inout) :: motion
      class(stepper_t), intent(in) :: stepper
      real(wp), intent(in) :: t, length
      integer, intent(out) :: status
      real(wp) :: y(motion%n), slope(motion%n), rates(motion%outputs)
      integer :: places(motion%outputs)

      call stepper%interpolate(t, y, slope)
      call motion%complete(t, y, status)
      if (status == status_ok) call motion%rates_at(t, motion%x, rates, status)
      if (status /= status_ok) then  ! A polynomial may leave the model's domain where the solution runs along its edge.
         if (.not. must_unwind(status)) status = status_ok
         return
      end if
      y = 0
      places = places_of_values(motion)
      y(places) = rates - slope(places)
      ! Stiffness magnifies the polynomial's own error in the rates. The Newton matrix takes that out again.
      if (stepper%degree <= highest_implicit_degree .and. allocated(motion%factors)) call motion%solve(y)
      if (.not. allocated(self%missed)) self%missed = 0*rates
      self%missed = self%missed + abs(y(places))*length
      self%found = any(self%missed*stepper%weights(places) > evidence)
      self%stop = t
   end subroutine sample
end module dynowrap_flow_guard
