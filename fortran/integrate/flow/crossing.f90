!> The derivatives of an event. Forward sensitivities multiply by them, and adjoints by their transpose.
module dynowrap_flow_crossing
   use dynowrap_flow_motion, only: motion_t
   use dynowrap_kinds, only: wp
   use dynowrap_status, only: status_ok
   implicit none (type, external)
   private
   public :: nudge_at, crossing_matrix
contains
   !> A time so short that only a switch in the dynamics changes the rates, for an event at t on a leg from `start`.
   pure real(wp) function nudge_at(start, t)
      real(wp), intent(in) :: start, t
      real(wp), parameter :: share = 1e-9_wp  ! Far above the error in locating the event, and below any tolerance.

      nudge_at = max(share*(t - start), 64*spacing(t))
   end function nudge_at

   !> The derivatives of the states just after an event, and of the integrals' gain across it, by the states just
   !> before it and by u, p and the interval's start and length.
   !>
   !> The event's time moves by delay = -dg/(dg/dt), which keeps its condition g at zero. For that long the states
   !> follow the rates before the event in place of those after it. Dynamics may switch with the condition, so both
   !> rates are taken a nudge away.
   recursive subroutine crossing_matrix(motion, event, t, nudge, approaching, before, after, matrix, status)
      type(motion_t), intent(inout) :: motion
      integer, intent(in) :: event
      real(wp), intent(in) :: t, nudge
      real(wp), intent(in) :: approaching(:), before(:), after(:)  !! The states at t - nudge, and on both sides of t.
      real(wp), allocatable, intent(out) :: matrix(:, :)
      integer, intent(out) :: status
      real(wp), allocatable :: slopes(:, :)
      real(wp), dimension(motion%outputs) :: rates_before, rates_after, by_delay
      real(wp) :: approach
      integer :: j

      associate (n => motion%block, time => motion%columns())
         allocate (slopes(n + 1, time), matrix(motion%outputs, time - 1), source=0.0_wp)
         call motion%problem%event_jacobian(event, motion%stage, t, before, slopes, status)
         if (status == status_ok) call rates_near(motion, t - nudge, approaching, before, rates_before, status)
         if (status == status_ok) call rates_near(motion, t, after, after, rates_after, status)
         if (status /= status_ok) return
         call rates_near(motion, t + nudge, after(:n) + nudge*rates_after(:n), after, rates_after, status)
         if (status /= status_ok) return
         matrix(:n, :) = slopes(:n, :time - 1)
         approach = dot_product(slopes(n + 1, :n), rates_before(:n)) + slopes(n + 1, time)
         if (approach == 0) return  ! A grazing event's time has no derivative.
         by_delay = [matmul(slopes(:n, :n), rates_before(:n)) + slopes(:n, time), rates_before(n + 1:)] - rates_after
         do j = 1, time - 1
            matrix(:, j) = matrix(:, j) - by_delay*(slopes(n + 1, j)/approach)
         end do
      end associate
   end subroutine crossing_matrix

   !> The rates at the differential states y, with the algebraic values of `near` as guesses.
   recursive subroutine rates_near(motion, t, y, near, rates, status)
      type(motion_t), intent(inout) :: motion
      real(wp), intent(in) :: t, y(:), near(:)
      real(wp), intent(out) :: rates(:)
      integer, intent(out) :: status

      motion%x = near
      motion%anchor = near
      call motion%complete(t, y, status)
      if (status == status_ok) call motion%rates_at(t, motion%x, rates, status)
   end subroutine rates_near
end module dynowrap_flow_crossing
