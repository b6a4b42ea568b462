!> The one rule for how far off a state, a constraint or the cost may be.
!>
!> A state may be off by `accuracy` times the range that it covers. A function may be off by what such errors would do
!> to it where it is read. And a limit that is not zero must hold to three digits, however small it is.
module dynowrap_allowances
   use dynowrap_description, only: constraint_integral, constraint_path, constraint_periodic, dynamics
   use dynowrap_hearing, only: hearing_t
   use dynowrap_kinds, only: wp, infinity, is_finite
   use dynowrap_status, only: status_ok, must_unwind
   implicit none (type, external)
   private

   real(wp), parameter :: limit_digits = 1e-3_wp
   !> A path equality is imposed at a few points of each interval, and between them only the grid can improve it.
   real(wp), parameter :: equality_leniency = 100
   real(wp), parameter, public :: rounding = 256*epsilon(1.0_wp)  !! Of a magnitude: what many steps add up to.
   real(wp), parameter :: nudge = 0.01_wp  !! Of its size, by which an input is moved: local, yet far above noise.
   !> A state that covers less than this share of its reach holds only the optimiser's noise. It is then sized by a
   !> larger share, which that noise stays below.
   real(wp), parameter :: mere_noise = 1e-6_wp, size_of_noise = 1e-3_wp
   !> A limit below this share of the distance from the start to it is zero to whoever wrote it, as sin(pi) is.
   real(wp), parameter :: as_good_as_zero = 1e-6_wp
   real(wp), parameter :: places(3) = [0.13_wp, 0.54_wp, 0.91_wp]  !! Of the horizon, for sampling an integrand.

   type, public :: allowances_t
      real(wp) :: accuracy = 0, atol = 0
      real(wp), allocatable :: sizes(:)  !! Of each entry of (t, x, u, p).
      logical, private :: knows_noise = .false.
   contains
      procedure :: measure, allow_for_noise, reach_at, of_states, of_row, of_cost
   end type allowances_t

   !> How one output of a function answers to its inputs near a point.
   type :: response_t
      real(wp) :: value = 0
      real(wp) :: linear = 0  !! Its change when the inputs move by their sizes, or as far as it stays straight.
      real(wp) :: whole = 0   !! The same without that limit.
      real(wp) :: nearby = 0  !! Its change when they move by their present magnitudes.
      real(wp) :: terms = 0, offset = 0  !! Of its tangent: the size of the terms, and the value at zero.
      real(wp) :: doubt = 0   !! The rounding error in that value.
      logical :: is_straight = .true.
   end type response_t
contains
   pure subroutine measure(self, hearing)
      class(allowances_t), intent(inout) :: self
      type(hearing_t), intent(in) :: hearing
      integer :: k

      associate (it => hearing%problem%description, plan => hearing%plan)
         self%sizes = [merge(sum(plan%lengths), 0.0_wp, it%grid%free), hearing%high - hearing%low, &
                       (maxval(abs(plan%u(it%controls(k)%first:it%controls(k)%last, :))), k=1, size(it%controls)), &
                       abs(plan%p(:it%n_p))]
      end associate
      self%knows_noise = .false.
   end subroutine measure

   pure function of_states(self, hearing) result(allowed)
      class(allowances_t), intent(in) :: self
      type(hearing_t), intent(in) :: hearing
      real(wp) :: allowed(hearing%problem%n_states)

      associate (n => size(allowed))
         allowed = self%accuracy*self%sizes(2:1 + n) + rounding*max(-hearing%low(:n), hearing%high(:n)) + self%atol
      end associate
   end function of_states

   !> Give a size to the states that stay at rest, as the sideways ones of a symmetric problem do.
   recursive subroutine allow_for_noise(self, hearing, status)
      class(allowances_t), intent(inout) :: self
      type(hearing_t), intent(inout) :: hearing
      integer, intent(out) :: status
      real(wp) :: reach(size(hearing%low))
      integer :: k

      status = status_ok
      if (self%knows_noise) return
      self%knows_noise = .true.
      do k = 1, size(places)
         call self%reach_at(hearing, hearing%problem%t0 + places(k)*sum(hearing%plan%lengths), &
                            self%sizes(2:1 + size(reach)), reach, status)
         if (status /= status_ok) return
         associate (sizes => self%sizes(2:1 + size(reach)), magnitude => max(-hearing%low, hearing%high))
            where (max(sizes, magnitude) < mere_noise*reach) sizes = size_of_noise*reach
         end associate
      end do
   end subroutine allow_for_noise

   !> How far each state would move if all that drives it moved by its size: the other states by `sizes`, and the
   !> unknowns by what the user stated. A state far below its reach passes that on to those that it drives.
   recursive subroutine reach_at(self, hearing, t, sizes, reach, status)
      class(allowances_t), intent(in) :: self
      type(hearing_t), intent(inout) :: hearing
      real(wp), intent(in) :: t, sizes(:)
      real(wp), intent(out) :: reach(:)
      integer, intent(out) :: status
      real(wp), allocatable :: point(:), nearby(:), entries(:)
      real(wp) :: inputs(size(self%sizes)), y(size(reach)), span(size(reach))
      logical :: idle(size(reach))
      integer :: e

      reach = 0
      call hearing%point_at(t, point, nearby, status)
      associate (it => hearing%problem%description, model => hearing%problem%description%functions(dynamics)%model)
         allocate (entries(size(model%rows)))
         if (status == status_ok) call model%sparse_jacobian(point, y, entries, status)
         if (status /= status_ok) status = merge(status, status_ok, must_unwind(status))
         if (.not. all(is_finite(entries)) .or. status /= status_ok) return
         inputs = [0.0_wp, sizes, max(self%sizes(2 + size(y):), &
                                      [stated_size(it%controls%lower, it%controls%upper), spread(0.0_wp, 1, it%n_p)])]
         span = merge(1.0_wp, sum(hearing%plan%lengths), it%discrete)
         do e = 1, size(entries)  ! A state that settles by itself moves only for as long as that takes.
            if (model%columns(e) == 1 + model%rows(e)) then
               span(model%rows(e)) = 1/max(1/span(model%rows(e)), abs(entries(e)))
            end if
         end do
         do
            reach = 0
            do e = 1, size(entries)
               associate (i => model%rows(e), j => model%columns(e))
                  if (j /= 1 + i) reach(i) = reach(i) + abs(entries(e))*inputs(j)*span(i)
               end associate
            end do
            idle = inputs(2:1 + size(y)) == sizes .and. sizes < mere_noise*reach
            if (.not. any(idle)) exit
            where (idle) inputs(2:1 + size(y)) = reach
         end do
      end associate
   end subroutine reach_at

   !> Of a control: its bounds, or 1 if they say nothing.
   elemental real(wp) function stated_size(lower, upper)
      real(wp), intent(in) :: lower, upper
      real(wp), parameter :: far = 1e9_wp  ! Bounds this far apart stand for none.

      stated_size = merge(upper - lower, 1.0_wp, upper - lower < far)
   end function stated_size

   !> By how much one of the user's rows may pass `limit` at time t.
   recursive subroutine of_row(self, hearing, row, t, limit, allowed, status)
      class(allowances_t), intent(in) :: self
      type(hearing_t), intent(inout) :: hearing
      integer, intent(in) :: row
      real(wp), intent(in) :: t, limit
      real(wp), intent(out) :: allowed
      integer, intent(out) :: status
      type(response_t) :: response, first
      real(wp) :: stated

      status = status_ok
      associate (it => hearing%problem%rows(row))
         if (it%kind == constraint_periodic) then
            associate (states => self%of_states(hearing))
               allowed = states(it%output)
            end associate
            return
         else if (it%kind == constraint_integral) then
            call respond_in_sum(self, hearing, it%function, it%output, response, status)
         else
            call respond(self, hearing, it%function, it%output, t, response, status)
         end if
         allowed = allowance(self, response)
         if (it%kind == constraint_path .and. it%lower == it%upper) then
            allowed = equality_leniency*allowed
            return
         end if
         ! The user may have written the limit into the function. A straight one shows it.
         stated = abs(limit)
         if (response%is_straight .and. abs(response%offset) > response%doubt) stated = abs(limit - response%offset)
         if (stated == 0 .or. allowed <= limit_digits*stated .or. status /= status_ok) return
         if (it%kind /= constraint_integral) then
            call respond(self, hearing, it%function, it%output, hearing%problem%t0, first, status)
         end if
      end associate
      if (stated < max(as_good_as_zero*abs(first%value - limit), rounding*response%whole)) then
         stated = max(stated, self%accuracy*response%nearby/limit_digits)
      end if
      allowed = min(allowed, limit_digits*stated + self%atol)
   end subroutine of_row

   recursive subroutine of_cost(self, hearing, allowed, status)
      class(allowances_t), intent(in) :: self
      type(hearing_t), intent(inout) :: hearing
      real(wp), intent(out) :: allowed
      integer, intent(out) :: status
      type(response_t) :: running, final

      status = status_ok
      associate (it => hearing%problem%description)
         if (it%running_cost /= 0) call respond_in_sum(self, hearing, it%running_cost, 1, running, status)
         if (it%final_cost /= 0 .and. status == status_ok) then
            call respond(self, hearing, it%final_cost, 1, hearing%flow%t, final, status)
         end if
      end associate
      allowed = allowance(self, running) + allowance(self, final) + self%accuracy*abs(hearing%values(0))
   end subroutine of_cost

   !> The second term serves a function that is flat where it is read, as a square is at zero.
   pure real(wp) function allowance(self, response)
      type(allowances_t), intent(in) :: self
      type(response_t), intent(in) :: response

      allowance = self%accuracy*(response%linear + self%accuracy*response%whole) &
                  + rounding*(abs(response%value) + response%terms) + self%atol
   end function allowance

   !> Of an integral over the horizon.
   recursive subroutine respond_in_sum(self, hearing, number, output, total, status)
      type(allowances_t), intent(in) :: self
      type(hearing_t), intent(inout) :: hearing
      integer, intent(in) :: number, output
      type(response_t), intent(out) :: total
      integer, intent(out) :: status
      type(response_t) :: each(size(places))
      integer :: k

      do k = 1, size(places)
         call respond(self, hearing, number, output, hearing%problem%t0 + places(k)*sum(hearing%plan%lengths), &
                      each(k), status)
         if (status /= status_ok) return
      end do
      associate (duration => merge(real(size(hearing%plan%lengths), wp), sum(hearing%plan%lengths), &
                                   hearing%problem%discrete))
         total = response_t(linear=duration*maxval(each%linear + abs(each%value)), whole=duration*maxval(each%whole), &
                            is_straight=.false.)
      end associate
      total%nearby = total%linear
   end subroutine respond_in_sum

   !> From a parabola through the point and two more for each input.
   recursive subroutine respond(self, hearing, number, output, t, response, status)
      type(allowances_t), intent(in) :: self
      type(hearing_t), intent(inout) :: hearing
      integer, intent(in) :: number, output
      real(wp), intent(in) :: t
      type(response_t), intent(out) :: response
      integer, intent(out) :: status
      real(wp), allocatable :: point(:), nearby(:), steps(:)
      real(wp) :: rises(0:2), summed
      integer :: e

      call hearing%point_at(t, point, nearby, status)
      if (status == status_ok) call evaluate(point, rises(0))
      if (status /= status_ok .or. .not. is_finite(rises(0))) return
      response = response_t(rises(0), offset=rises(0))
      summed = rises(0)
      steps = inward_steps(self, hearing, point)
      nearby = min(self%sizes, [self%sizes(1), nearby, abs(point(2 + size(nearby):))])
      associate (model => hearing%problem%description%functions(number)%model)
         do e = 1, size(model%rows)
            if (model%rows(e) /= output .or. steps(model%columns(e)) == 0) cycle
            associate (j => model%columns(e))
               call evaluate([point(:j - 1), point(j) + steps(j), point(j + 1:)], rises(1))
               if (status == status_ok) call evaluate([point(:j - 1), point(j) + 2*steps(j), point(j + 1:)], rises(2))
               if (status /= status_ok) return
               if (all(is_finite(rises))) call add_input(response, rises, steps(j), point(j), self%sizes(j), nearby(j))
               summed = summed + (rises(1) - rises(0))
            end associate
         end do
      end associate
      if (.not. response%is_straight) return
      ! A product is straight in each factor alone.
      call evaluate(point + steps, rises(1))
      response%is_straight = abs(rises(1) - summed) <= rounding*(response%terms + abs(rises(0)) + response%whole)
   contains
      recursive subroutine evaluate(at, value)
         real(wp), intent(in) :: at(:)
         real(wp), intent(out) :: value
         real(wp) :: y(hearing%problem%description%functions(number)%model%n_out)

         call hearing%problem%description%functions(number)%model%evaluate(at, y, status)
         value = infinity
         if (must_unwind(status)) return
         value = y(output)
         status = status_ok
      end subroutine evaluate
   end subroutine respond

   !> They head for the middle of where the model has been, so that they stay in its domain and within the bounds.
   pure function inward_steps(self, hearing, point) result(steps)
      type(allowances_t), intent(in) :: self
      type(hearing_t), intent(in) :: hearing
      real(wp), intent(in) :: point(:)
      real(wp) :: steps(size(point)), upper(size(point)), lower(size(point))

      associate (u => hearing%problem%description%controls, t0 => hearing%problem%t0, p => hearing%problem%p_limits)
         lower = [t0, hearing%low, u%lower, p%lower]
         upper = [hearing%flow%t, hearing%high, u%upper, p%upper]
      end associate
      steps = nudge*self%sizes
      associate (bounded => steps(2 + size(hearing%low):))
         bounded = min(bounded, nudge*(upper(2 + size(hearing%low):) - lower(2 + size(hearing%low):)))
      end associate
      where (upper - point < point - lower) steps = -steps
      steps = (point + steps) - point
   end function inward_steps

   pure subroutine add_input(response, values, step, x, extent, nearby)
      type(response_t), intent(inout) :: response
      real(wp), intent(in) :: values(0:2), step, x, extent, nearby
      real(wp) :: slope, bend, straight_for

      bend = (values(2) - 2*values(1) + values(0))/2
      if (abs(bend) <= rounding*maxval(abs(values))) bend = 0
      slope = (values(1) - values(0) - bend)/step
      bend = abs(bend/step/step)
      straight_for = extent
      if (bend*extent > abs(slope)) straight_for = abs(slope)/bend
      response%linear = response%linear + abs(slope)*straight_for
      response%whole = response%whole + (abs(slope) + bend*extent)*extent
      response%nearby = response%nearby + abs(slope)*nearby
      response%terms = response%terms + abs(slope*x)
      response%offset = response%offset - slope*x
      response%doubt = response%doubt + rounding*maxval(abs(values))*abs(x/step)
      response%is_straight = response%is_straight .and. bend == 0
   end subroutine add_input
end module dynowrap_allowances
