!> Finds the first zero of any of several conditions within a stepper's last step.
module dynowrap_events
   use dynowrap_kinds, only: wp, all_finite
   use dynowrap_status, only: status_ok, status_bad_argument, status_chattering, status_not_finite
   use dynowrap_stepper, only: stepper_t, left_out
   implicit none (type, external)
   private

   integer, parameter, public :: max_events = 100000  !! In one sweep.
   integer, parameter :: max_depth = 24, max_samples = 20000  !! Of the search within one step.
   !> Chattering is so many events in a row, each within this fraction of the sweep so far from the one before, or
   !> with its condition never farther from zero than the stepper's tolerance.
   integer, parameter :: max_crowd = 100
   real(wp), parameter :: crowded = 1e-6_wp

   type :: watch_t
      integer :: direction = 0
      integer :: side = 0              !! The sign of the condition; 0 while it rests on its zero.
      real(wp) :: band = 0             !! Values up to this cannot be told from zero.
      integer :: passing = 0           !! While it rests after its event: the side that it was heading for.
      real(wp) :: peak = 0             !! Its largest size since it left zero.
      logical :: bounced = .false.     !! Its last jump turned it back.
      logical :: doubtful = .false.    !! Its last event ended a bounce hardly above the stepper's tolerance.
      logical :: pending = .false.     !! It crossed at the same instant as the last event and awaits its turn.
   end type watch_t

   !> Call `prepare` once, `arm` after every `start` of the stepper, and `locate` after every step.
   !>
   !> An event's time lies just past the zero. A condition that is zero at a start does not fire there; it is watched
   !> again from the moment that it leaves zero, however soon it returns.
   type, abstract, public :: event_locator_t
      integer :: events = 0  !! In this sweep.
      type(watch_t), allocatable, private :: watches(:)
      real(wp), allocatable, private :: g(:), y_start(:), y(:), slope(:)
      real(wp), private :: t_sweep = 0, t_start = 0, t_searched = 0, t_last_event = 0, last_step = 0
      real(wp), private :: reach = 0  !! The length of the next piece to search, which follows how the conditions bend.
      integer, private :: crowd = 0, samples = 0
   contains
      procedure(conditions_interface), deferred :: conditions
      procedure :: could_hide
      procedure, non_overridable :: prepare, arm, locate
   end type event_locator_t

   abstract interface
      recursive subroutine conditions_interface(self, t, y, g, status)
         import :: event_locator_t, wp
         implicit none (type, external)
         class(event_locator_t), intent(inout) :: self
         real(wp), intent(in) :: t
         real(wp), contiguous, intent(in) :: y(:)
         real(wp), contiguous, intent(out) :: g(:)
         integer, intent(out) :: status
      end subroutine conditions_interface
   end interface

   !> The conditions at one time.
   type :: sample_t
      real(wp) :: t = 0
      real(wp), allocatable :: g(:)
   end type sample_t
contains
   subroutine prepare(self, directions, width, status)
      class(event_locator_t), intent(inout) :: self
      integer, intent(in) :: directions(:)  !! Positive: only while rising in the course of the sweep. 0: both ways.
      integer, intent(in) :: width          !! How many leading entries of y the conditions need.
      integer, intent(out) :: status
      integer :: i

      status = merge(status_ok, status_bad_argument, width >= 0)
      if (status /= status_ok) return
      self%watches = [(watch_t(directions(i)), i=1, size(directions))]
      self%g = spread(0.0_wp, 1, size(directions))
      self%y = spread(0.0_wp, 1, width)
      self%y_start = self%y
      self%slope = self%y
   end subroutine prepare

   recursive subroutine arm(self, stepper, status, resume)
      class(event_locator_t), intent(inout) :: self
      class(stepper_t), intent(in) :: stepper
      integer, intent(out) :: status
      logical, intent(in), optional :: resume  !! True within a sweep.
      real(wp) :: g(size(self%g)), as_given(size(self%g))
      logical :: resumed
      integer :: i

      resumed = .false.
      if (present(resume)) resumed = resume
      if (.not. resumed) then
         self%watches = [(watch_t(self%watches(i)%direction), i=1, size(g))]
         self%events = 0
         self%crowd = 0
         self%reach = 0
         self%t_sweep = stepper%t
         self%t_last_event = stepper%t
      end if
      status = status_ok
      if (size(g) == 0) return
      self%t_start = stepper%t
      self%y_start(:) = stepper%y(:size(self%y))
      call evaluate(self, stepper%t, stepper%y(:size(self%y)), g, status)
      as_given = g
      ! Making algebraic entries consistent moves them by about the tolerance, which is no departure from zero.
      if (status == status_ok .and. any(stepper%given /= stepper%y)) then
         if (stepper%norm(stepper%given - stepper%y) < 100) then
            call evaluate(self, stepper%t, stepper%given(:size(self%y)), as_given, status)
         end if
      end if
      if (status /= status_ok) return
      self%g = g
      ! The caller may have skipped a sliver of time before this start, and a crossing with it.
      if (stepper%t /= self%t_searched) self%watches%pending = self%watches%pending .or. fires(self%watches, g)
      self%t_searched = stepper%t
      call rearm(self%watches, g, as_given)
   end subroutine arm

   elemental subroutine rearm(watch, g, as_given)
      type(watch_t), intent(inout) :: watch
      real(wp), intent(in) :: g, as_given

      if (watch%pending) watch%pending = as_given*watch%side <= 0
      if (watch%pending) return
      if (g == 0 .or. (watch%side == 0 .and. abs(as_given) <= watch%band)) then
         watch%side = 0
         watch%band = max(watch%band, 2*abs(g))
      else if (g*watch%side <= 0) then
         watch = watch_t(watch%direction, side=merge(1, -1, g > 0), peak=abs(g))
      end if
   end subroutine rearm

   !> `which` is the condition that fires first in the last step, or 0. After an event, restart the stepper there.
   recursive subroutine locate(self, stepper, which, t_event, status)
      class(event_locator_t), intent(inout) :: self
      class(stepper_t), intent(in) :: stepper
      integer, intent(out) :: which
      real(wp), intent(out) :: t_event
      integer, intent(out) :: status  !! `status_chattering` if events pile up without end; `which` then names one.
      type(sample_t) :: left, right

      status = status_ok
      which = 0
      t_event = stepper%t
      if (size(self%g) == 0 .or. stepper%t == stepper%t_previous) return
      left = sample_t(stepper%t_previous, self%g)
      self%samples = 0
      which = findloc(self%watches%pending, .true., dim=1)
      if (which > 0) then
         right = left
      else
         call search_step(self, stepper, left, right, which, status)
         if (status /= status_ok) return
         self%g = right%g
      end if
      self%t_searched = right%t
      if (which == 0) return
      t_event = right%t
      call record_event(self, stepper, left, right, which, status)
   end subroutine locate

   !> Search the step piece by piece. After a start on a zero they begin tiny, so that the shortest bounce is seen.
   recursive subroutine search_step(self, stepper, left, right, which, status)
      class(event_locator_t), intent(inout) :: self
      class(stepper_t), intent(in) :: stepper
      type(sample_t), intent(inout) :: left, right
      integer, intent(out) :: which, status
      real(wp) :: span, length, shortest, t

      span = stepper%t - stepper%t_previous
      shortest = max(1e-15_wp*abs(span), 2*spacing(max(abs(stepper%t), abs(stepper%t_previous))))
      if (self%reach == 0) self%reach = abs(span)/256
      do
         length = min(self%reach, abs(span)/merge(2, 1, stepper%degree > 5))
         if (stepper%t_previous == self%t_start .and. any(self%watches%side == 0)) then
            length = min(length, 3*abs(left%t - self%t_start))
         end if
         length = max(length, shortest)
         t = stepper%t
         if (1.01_wp*length < abs(t - left%t)) t = left%t + sign(length, span)
         if (length >= self%reach .and. 2*abs(t - left%t) > length) self%reach = 2*length
         which = 0
         call sample(self, stepper, t, right, status)
         if (status == status_ok) call scan(self, stepper, left, right, 0, which, status)
         if (status /= status_ok .or. which > 0) return
         call note_departures(self, stepper, right%g, which, status)
         if (status /= status_ok .or. t == stepper%t) return
         left = right
      end do
   end subroutine search_step

   !> Bisect wherever a condition bends by enough to hide a zero. On an event, `left` and `right` close in on it.
   recursive subroutine scan(self, stepper, left, right, depth, which, status)
      class(event_locator_t), intent(inout) :: self
      class(stepper_t), intent(in) :: stepper
      type(sample_t), intent(inout) :: left, right
      integer, intent(in) :: depth
      integer, intent(out) :: which, status
      real(wp), parameter :: split = 0.4563_wp  ! Off centre, so that a periodic condition does not look constant.
      type(sample_t) :: middle
      real(wp) :: bend(size(left%g))
      logical :: straight, could

      which = 0
      status = status_ok
      if (all(self%watches%side == 0)) return
      call sample(self, stepper, left%t + split*(right%t - left%t), middle, status)
      if (status /= status_ok) return
      bend = abs(middle%g - (1 - split)*left%g - split*right%g)
      straight = all(self%watches%side == 0 .or. &
                     bend <= 0.05_wp*max(min(abs(left%g), abs(middle%g), abs(right%g)), abs(right%g - left%g)))
      if (straight) then
         call self%could_hide(stepper, left%t, right%t, merge(min(abs(left%g), abs(middle%g), abs(right%g))/2, &
                                                              huge(bend), self%watches%side /= 0), could, status)
         if (status /= status_ok) return
         straight = .not. could
      end if
      straight = straight .or. depth >= max_depth .or. self%samples > max_samples
      if (straight .and. depth > 0) self%reach = 2*abs(right%t - left%t)
      where (middle%g*self%watches%side > 0) self%watches%peak = max(self%watches%peak, abs(left%g), abs(middle%g))
      call search_part(left, middle)
      if (which > 0) right = middle
      if (which > 0 .or. status /= status_ok) return
      call search_part(middle, right)
      if (which > 0) left = middle
   contains
      recursive subroutine search_part(from, to)
         type(sample_t), intent(inout) :: from, to

         if (straight) then
            call close_in(self, stepper, from, to, which, status)
         else
            call scan(self, stepper, from, to, depth + 1, which, status)
         end if
      end subroutine search_part
   end subroutine scan

   !> Whether some condition could stray from its samples by its clearance, between two times of the last step.
   recursive subroutine could_hide(self, stepper, from, to, clearances, could, status)
      class(event_locator_t), intent(inout) :: self
      class(stepper_t), intent(in) :: stepper
      real(wp), intent(in) :: from, to, clearances(:)
      logical, intent(out) :: could
      integer, intent(out) :: status

      associate (unused => self%events + stepper%t + from + to + size(clearances))
      end associate
      could = .false.
      status = status_ok
   end subroutine could_hide

   elemental logical function fires(watch, g)
      type(watch_t), intent(in) :: watch
      real(wp), intent(in) :: g

      fires = watch%side /= 0 .and. g*watch%side <= 0 .and. watch%direction*watch%side <= 0
   end function fires

   !> Shrink a piece on which the conditions are monotone to its first event, by safeguarded false position.
   recursive subroutine close_in(self, stepper, left, right, which, status)
      class(event_locator_t), intent(inout) :: self
      class(stepper_t), intent(in) :: stepper
      type(sample_t), intent(inout) :: left, right
      integer, intent(out) :: which, status
      type(sample_t) :: trial
      real(wp) :: width, resolution, fraction, pull
      integer :: iteration

      status = status_ok
      pull = 1  ! The weight of the left end, halved or doubled while one end stays put.
      do iteration = 1, 200
         which = findloc(fires(self%watches, right%g), .true., dim=1)
         if (which == 0) exit
         width = right%t - left%t
         resolution = max(spacing(max(abs(left%t), abs(right%t))), 1e-17_wp*abs(stepper%h))
         if (abs(width) <= 2*resolution) return
         fraction = 0.5_wp
         if (mod(iteration, 4) /= 0 .and. left%g(which) /= 0) then
            fraction = pull*left%g(which)/(pull*left%g(which) - right%g(which))
         end if
         fraction = min(max(fraction, resolution/abs(width)), 1 - resolution/abs(width))
         call sample(self, stepper, left%t + fraction*width, trial, status)
         if (status /= status_ok) return
         if (any(fires(self%watches, trial%g))) then
            right = trial
            pull = merge(pull/2, 0.999_wp, pull < 1)
         else
            left = trial
            pull = merge(pull*2, 1.001_wp, pull > 1)
         end if
      end do
      ! Crossings in the direction that does not fire.
      if (which == 0) where (right%g*self%watches%side < 0) self%watches%side = -self%watches%side
   end subroutine close_in

   !> Watch again the conditions that have left zero. One that its jump turned back, yet which comes out on the far
   !> side, has made bounces too small to resolve: endlessly many.
   recursive subroutine note_departures(self, stepper, g, which, status)
      class(event_locator_t), intent(inout) :: self
      class(stepper_t), intent(in) :: stepper
      real(wp), intent(in) :: g(:)
      integer, intent(out) :: which, status
      integer :: side, heading

      status = status_ok
      do which = 1, size(g)
         if (self%watches(which)%side /= 0 .or. abs(g(which)) <= self%watches(which)%band) cycle
         side = merge(1, -1, g(which) > 0)
         if (side == self%watches(which)%passing .and. self%t_start == self%t_last_event) then
            call find_heading(self, which, self%t_start, (self%y_start), stepper%initial_slope(:size(self%y)), &
                              heading, status)
            if (status /= status_ok) return
            if (heading /= side .or. self%watches(which)%doubtful) status = status_chattering
            if (status /= status_ok) return
         end if
         associate (watch => self%watches(which))
            watch = watch_t(watch%direction, side, peak=abs(g(which)), bounced=side == -watch%passing)
         end associate
      end do
      which = 0
   end subroutine note_departures

   !> The sign with which a condition leaves its value along the tangent at (t, y); 0 if it does not.
   recursive subroutine find_heading(self, which, t, y, slope, heading, status)
      class(event_locator_t), intent(inout) :: self
      integer, intent(in) :: which
      real(wp), intent(in) :: t, y(:), slope(:)
      integer, intent(out) :: heading, status
      real(wp) :: here(size(self%g)), ahead(size(self%g)), offset
      integer :: k

      heading = 0
      call evaluate(self, t, y, here, status)
      do k = -8, 0, 2
         if (status /= status_ok) exit
         offset = self%last_step*10.0_wp**k
         call evaluate(self, t + offset, y + offset*slope, ahead, status)
         if (status /= status_ok .or. abs(ahead(which) - here(which)) <= self%watches(which)%band) cycle
         heading = merge(1, -1, ahead(which) > here(which))
         exit
      end do
      if (status == status_not_finite) status = status_ok
   end subroutine find_heading

   recursive subroutine record_event(self, stepper, left, right, which, status)
      class(event_locator_t), intent(inout) :: self
      class(stepper_t), intent(in) :: stepper
      type(sample_t), intent(in) :: left, right
      integer, intent(in) :: which
      integer, intent(out) :: status
      real(wp) :: y(size(self%y)), slope(size(self%y)), g(size(self%g)), tolerance
      type(watch_t) :: before
      integer :: heading

      call stepper%interpolate(right%t, y, slope)
      call evaluate(self, right%t, y, g, status)
      if (status == status_ok) call find_tolerance(self, stepper, which, right%t, y, g(which), tolerance, status)
      if (status /= status_ok) return
      before = self%watches(which)
      self%watches%pending = self%watches%pending .or. fires(self%watches, right%g)
      self%watches(which) = watch_t(before%direction, doubtful=before%bounced .and. before%peak <= 10*tolerance, &
                                    band=2*max(abs(right%g(which) - left%g(which)), abs(right%g(which)), abs(g(which))))
      ! A condition that leapt across zero is not resting on it.
      if (self%watches(which)%band > max(before%peak/1000, 100*tolerance)) self%watches(which)%band = 0
      self%last_step = stepper%t - stepper%t_previous
      call find_heading(self, which, right%t, y, slope, heading, status)
      if (heading /= before%side) self%watches(which)%passing = heading
      self%events = self%events + 1
      self%crowd = self%crowd + 1
      if (abs(right%t - self%t_last_event) > crowded*abs(right%t - self%t_sweep) .and. before%peak > tolerance) then
         self%crowd = 0
      end if
      self%t_last_event = right%t
      if (status == status_ok .and. (self%crowd > max_crowd + size(g) .or. self%events > max_events)) then
         status = status_chattering
      end if
   end subroutine record_event

   !> About how far a condition, whose value is g, moves when y moves by the stepper's tolerance.
   recursive subroutine find_tolerance(self, stepper, which, t, y, g, tolerance, status)
      class(event_locator_t), intent(inout) :: self
      class(stepper_t), intent(in) :: stepper
      integer, intent(in) :: which
      real(wp), intent(in) :: t, y(:), g
      real(wp), intent(out) :: tolerance
      integer, intent(out) :: status
      real(wp) :: moved(size(y)), changed(size(self%g))
      integer :: i

      do i = 1, size(y)
         moved(i) = y(i)
         if (stepper%atol(i) < left_out) then
            moved(i) = y(i) + (stepper%atol(i) + stepper%rtol*abs(y(i)))*(1 + 0.4_wp*sin(2.4_wp*i))
         end if
      end do
      call evaluate(self, t, moved, changed, status)
      tolerance = 0
      if (status == status_ok) tolerance = abs(changed(which) - g)
      if (status == status_not_finite) status = status_ok
   end subroutine find_tolerance

   recursive subroutine sample(self, stepper, t, point, status)
      class(event_locator_t), intent(inout) :: self
      class(stepper_t), intent(in) :: stepper
      real(wp), intent(in) :: t
      type(sample_t), intent(inout) :: point
      integer, intent(out) :: status

      if (.not. allocated(point%g)) allocate (point%g(size(self%g)))
      point%t = t
      self%samples = self%samples + 1
      if (stepper%t_previous == self%t_start .and. abs(t - self%t_start) < 1e-4_wp*abs(stepper%h)) then
         ! The polynomial is expanded about the far end, and its rounding there would swamp so short a move.
         call stepper%interpolate((t + self%t_start)/2, self%y, self%slope)
         self%y = self%y_start + (t - self%t_start)*self%slope
      else
         call stepper%interpolate(t, self%y)
      end if
      call evaluate(self, t, self%y, point%g, status)
   end subroutine sample

   recursive subroutine evaluate(self, t, y, g, status)
      class(event_locator_t), intent(inout) :: self
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(in) :: y(:)
      real(wp), contiguous, intent(out) :: g(:)
      integer, intent(out) :: status

      call self%conditions(t, y, g, status)
      if (status == status_ok .and. .not. all_finite(g)) status = status_not_finite
   end subroutine evaluate
end module dynowrap_events
