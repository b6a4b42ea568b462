!> Keeps trial points behind the limits that no barrier guards: dormant bounds, and zero for a presumed sign.
!>
!> A linearised step may take a state where its own dynamics never would, and out of the model's domain. It is then
!> stopped short, which only opens a defect. If the dynamics do lead across, the fence is opened instead.
module dynowrap_fences
   use dynowrap_kinds, only: wp, infinity
   use dynowrap_lane_steps, only: lane_steps_t, scheme_discrete
   use dynowrap_state_bounds, only: above, below, state_bounds_t
   use dynowrap_substeps, only: leads_across
   implicit none (type, external)
   private
   public :: keep_behind_fences

   real(wp), parameter :: distance_kept = 0.25_wp  !! Of that to a fence, on which the model may be singular.
   !> In sizes. If so short a step passes a fence by this share of its length, the fence is in its way.
   real(wp), parameter :: linear_step = 1.0e-3_wp, pressing_share = 0.01_wp
contains
   subroutine keep_behind_fences(bounds, steps, columns, old, sizes, new, woke)
      type(state_bounds_t), intent(inout) :: bounds
      class(lane_steps_t), intent(inout) :: steps
      real(wp), intent(in) :: columns(:, :), old(:, :), sizes(:)
      real(wp), intent(inout) :: new(:, :)
      logical, intent(inout) :: woke  !! Set if a bound now needs its barrier.
      real(wp) :: limit, inward, excess
      integer :: i, side
      logical :: opens

      do i = 1, steps%shape%n_ode
         do side = below, above
            inward = merge(1, -1, side == below)
            limit = bounds%fence(side, i)
            if (abs(limit) == infinity) cycle
            if (.not. any(inward*(new(i, 2:) - limit) < 0)) cycle
            excess = maxval(inward*(limit - new(i, 2:)))/sizes(i)
            opens = is_led_across(bounds, steps, columns, new, i, limit, inward)
            if (opens .or. presses_on(old(:size(sizes), :), new(:size(sizes), :), sizes, excess)) then
               call bounds%open_fence(side, i, woke)
               limit = bounds%fence(side, i)
               if (abs(limit) == infinity) cycle
            end if
            where (inward*(new(i, 2:) - limit) < 0)
               new(i, 2:) = limit + inward*distance_kept*max(inward*(old(i, 2:) - limit), 0.0_wp)
            end where
         end do
      end do
   end subroutine keep_behind_fences

   !> Whether a step is too short to be badly linearised, and yet passes a fence by much of its length.
   pure logical function presses_on(old, new, sizes, excess)
      real(wp), intent(in) :: old(:, :), new(:, :), sizes(:), excess
      real(wp) :: length

      length = maxval(maxval(abs(new - old), 2)/sizes)
      presses_on = length < linear_step .and. excess > pressing_share*length
   end function presses_on

   !> Whether the dynamics agree with any step of w that takes state i past the limit.
   logical function is_led_across(bounds, steps, columns, w, i, limit, inward) result(is_led)
      type(state_bounds_t), intent(in) :: bounds
      class(lane_steps_t), intent(inout) :: steps
      real(wp), intent(in) :: columns(:, :), w(:, :), limit, inward
      integer, intent(in) :: i
      real(wp) :: column(size(columns, 1)), fenced(steps%shape%n_ode, 2)
      integer :: k, j

      is_led = .false.
      if (steps%scheme == scheme_discrete .or. i > steps%shape%n_ode - steps%shape%n_algebraic) return
      do k = 1, size(w, 2) - 1
         if (inward*(w(i, k + 1) - limit) >= 0 .or. (k > 1 .and. inward*(w(i, k) - limit) < 0)) cycle
         do j = 1, size(fenced, 1)
            fenced(j, :) = min(max(w(j, k:k + 1), bounds%fence(below, j)), bounds%fence(above, j))
         end do
         column = [fenced(:, 1), w(size(fenced, 1) + 1:steps%shape%n, k), columns(steps%shape%n + 1:, k)]
         is_led = leads_across(steps, column, fenced(:, 2), i, limit, inward)
         if (is_led) return
      end do
   end function is_led_across
end module dynowrap_fences
