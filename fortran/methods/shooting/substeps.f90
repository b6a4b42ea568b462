!> The error of a step, and what to do about a step that has become too long for its trial point.
!>
!> Where a solution has a sharp corner, as when a substrate runs out, the corner moves with the unknowns. A fixed step
!> that it enters gives nonsense, which the optimiser would take for progress. Such a step is retaken in parts.
module dynowrap_substeps
   use dynowrap_kinds, only: wp, all_finite, not_a_number
   use dynowrap_lane_steps, only: end_margin, lane_steps_t
   use dynowrap_shooting_iterate, only: cuts_t
   implicit none (type, external)
   private
   public :: changes_sign_falsely, halving_errors, leads_across, step_growth, retake_long_steps

   integer, parameter, public :: batch = 64  !! Steps whose scratch space stays in the cache together.
   integer, parameter :: most_tries = 200    !! In one step. A trial point that needs more has gone too far.
   integer, parameter :: spare_tries = 2000, tries_per_step = 4  !! Likewise in all.
   real(wp), parameter :: stretch = 1.1_wp   !! A part may be so much longer than asked, rather than leave a sliver.
   real(wp), parameter :: least_growth = 0.25_wp  !! A part that holds a corner says nothing about a shorter one.
   real(wp), parameter :: tightening = 10    !! Parts are so much more accurate than needed, so that they last a while.
   real(wp), parameter :: sign_noise = 1.0e-3_wp  !! Of the allowed error: a state no further below zero may be noise.
contains
   !> How much longer the next step may be than one whose error was so many tolerances.
   pure real(wp) function step_growth(error)
      real(wp), intent(in) :: error
      !> The usual controller for order five: a safety factor, and limits since the estimate is only asymptotic.
      real(wp), parameter :: exponent = -0.2_wp, safety = 0.85_wp, least = 0.1_wp, most = 5

      step_growth = min(most, max(least, safety*max(error, tiny(error))**exponent))
   end function step_growth

   !> By how much two half steps differ from the `ends` of whole ones: their error, very nearly.
   subroutine halving_errors(steps, count, columns, ends, errors)
      class(lane_steps_t), intent(inout) :: steps
      integer, intent(in) :: count
      real(wp), intent(in) :: columns(steps%height, count), ends(steps%shape%n_states + 1, count)
      real(wp), intent(out) :: errors(steps%shape%n_states + 1, count)
      real(wp) :: halves(steps%height, count), middles(size(ends, 1), count)
      integer :: k

      associate (n => steps%shape%n_ode, cost => size(ends, 1))
         do k = 1, count
            halves(:, k) = columns(:, k)
            call steps%shorten(halves(:, k), 0.0_wp, 0.5_wp)
            ! Not predicted from `ends`, so that a spurious root of the whole step's stage equations shows.
            call steps%predict_stages(halves(:, k), columns(:n, k))
         end do
         call steps%advance(count, halves, middles)
         do k = 1, count
            halves(:n, k) = middles(:n, k)
            call steps%shorten(halves(:, k), 1.0_wp, 2.0_wp)
            call steps%predict_stages(halves(:, k), middles(:n, k))
         end do
         call steps%advance(count, halves, errors)
         errors(cost, :) = errors(cost, :) + middles(cost, :)
         errors = errors - ends
      end associate
   end subroutine halving_errors

   !> For steps that have just been advanced: give those that are not accurate the `ends` of shorter ones, or NaN.
   subroutine retake_long_steps(steps, allowed, columns, ends, cuts)
      class(lane_steps_t), intent(inout) :: steps
      real(wp), intent(in) :: allowed(:)     !! For the states and the cost.
      real(wp), contiguous, intent(in) :: columns(:, :)
      real(wp), contiguous, intent(inout) :: ends(:, :)
      type(cuts_t), intent(out) :: cuts
      real(wp) :: errors(size(ends, 1), batch)
      integer :: before, count, k, budget

      budget = spare_tries + tries_per_step*size(ends, 2)
      do before = 0, size(ends, 2) - 1, batch
         count = min(batch, size(ends, 2) - before)
         call halving_errors(steps, count, columns(:, before + 1:), ends(:, before + 1:), errors)
         do k = before + 1, before + count
            if (ratio_of(steps, errors(:, k - before), allowed, ends(:, k), columns(:, k)) <= 1) cycle
            call retake(steps, allowed/tightening, columns(:, k), k, ends(:, k), cuts, budget)
            if (.not. all_finite(ends(:, k))) return
         end do
      end do
   end subroutine retake_long_steps

   !> Of the error to what is allowed.
   real(wp) function ratio_of(steps, errors, allowed, ends, column) result(ratio)
      class(lane_steps_t), intent(inout) :: steps
      real(wp), intent(in) :: errors(:), allowed(:), ends(:), column(:)

      ratio = huge(ratio)
      associate (n => steps%shape%n_ode, cost => size(errors))
         if (.not. all_finite(errors)) return
         if (changes_sign_falsely(steps, column, ends, allowed)) return
         ratio = max(maxval(abs(errors(:n))/allowed(:n)), abs(errors(cost))/allowed(cost))
      end associate
   end function ratio_of

   !> Whether a step takes a state below zero although its rate there leads back up. Small as that error may be, a rate
   !> law often has a pole just below zero, and beyond it a false solution that half steps follow as well.
   logical function changes_sign_falsely(steps, column, ends, allowed) result(falsely)
      class(lane_steps_t), intent(inout) :: steps
      real(wp), intent(in) :: column(:), ends(:), allowed(:)
      integer :: i

      falsely = .false.
      do i = 1, steps%shape%n_ode - steps%shape%n_algebraic
         if (.not. (column(i) > 0 .and. ends(i) < -sign_noise*allowed(i))) cycle
         falsely = .not. leads_across(steps, column, ends(:steps%shape%n_ode), i, 0.0_wp, 1.0_wp)
         if (falsely) return
      end do
   end function changes_sign_falsely

   !> Whether the rate of state i would point outward if that were at the limit, at either end of a step.
   logical function leads_across(steps, column, ends, i, limit, inward)
      class(lane_steps_t), intent(inout) :: steps
      real(wp), intent(in) :: column(:), ends(:), limit
      integer, intent(in) :: i
      real(wp), intent(in) :: inward  !! 1 for a lower limit, -1 for an upper one.
      real(wp) :: probe(size(column)), rates(steps%shape%n_states + 1)
      integer :: side, status

      probe = column
      call steps%shorten(probe, end_margin, 1.0_wp)
      do side = 1, 2
         probe(i) = limit
         call steps%model%evaluate(probe(:steps%before_weights), rates, status)
         leads_across = inward*rates(i) < 0
         if (leads_across) return
         probe(:size(ends)) = ends
         call steps%shorten(probe, 1 - end_margin, 2.0_wp)
      end do
   end function leads_across

   subroutine retake(steps, allowed, whole, step, ends, cuts, budget)
      class(lane_steps_t), intent(inout) :: steps
      real(wp), intent(in) :: allowed(:), whole(:)
      integer, intent(in) :: step
      real(wp), intent(out) :: ends(:)
      type(cuts_t), intent(inout) :: cuts
      integer, intent(inout) :: budget
      real(wp) :: column(size(whole)), errors(size(ends)), x(steps%shape%n_ode), from, to, part, ratio, cost
      integer :: try

      x = whole(:size(x))
      from = 0
      part = 0.5_wp
      cost = 0
      do try = 1, min(most_tries, budget)
         budget = budget - 1
         to = merge(1.0_wp, from + part, from + stretch*part >= 1)
         column = whole
         column(:size(x)) = x
         call steps%shorten(column, from, to)
         call steps%predict_stages(column, x)
         call steps%advance(1, column, ends)
         errors = not_a_number
         if (all_finite(ends)) call halving_errors(steps, 1, column, ends, errors)
         ratio = ratio_of(steps, errors, allowed, ends, column)
         part = (to - from)*max(step_growth(ratio), least_growth)
         if (ratio > 1) cycle
         cost = cost + ends(size(ends))
         ends(size(ends)) = cost
         if (to == 1) return
         from = to
         x = ends(:size(x))
         call cuts%add(step, from, x)
      end do
      ends = not_a_number
   end subroutine retake
end module dynowrap_substeps
