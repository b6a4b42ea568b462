!> Estimates the integration error of an iterate, and says where to cut steps.
module dynowrap_shooting_refinement
   use dynowrap_barrier_problem, only: barrier_problem_t
   use dynowrap_kinds, only: wp, all_finite
   use dynowrap_lane_steps, only: scheme_explicit, scheme_radau
   use dynowrap_shooting_constants, only: accumulation, cost_share, decayed, deepest_decay, far_off, hopeless_ratio, &
      least_error, least_range, linear_ratio, max_parts, parts_exponent, rounding, small_target, target_margin, &
      tightest_share
   use dynowrap_shooting_iterate, only: cuts_t
   use dynowrap_shooting_mesh, only: duration_of
   use dynowrap_shooting_sampling, only: states_within
   use dynowrap_shooting_simulation, only: many_steps, stability_bound
   use dynowrap_substeps, only: batch, changes_sign_falsely, halving_errors
   use dynowrap_transcription, only: transcription_t
   implicit none (type, external)
   private
   public :: accumulated_error, allowed_errors, step_errors, error_ratios, error_cuts, has_turned_stiff, hold_decays, &
             hold_lengths, hold_signs
contains
   !> For the states, relative to the range that each covers, and for the cost.
   pure function allowed_errors(program, problem, rtol, atol) result(allowed)
      type(transcription_t), intent(in) :: program
      type(barrier_problem_t), intent(in) :: problem
      real(wp), intent(in) :: rtol, atol
      real(wp) :: allowed(program%n_states + 1), low, high
      integer :: i

      associate (scales => problem%scales)
         do i = 1, program%n_states
            low = minval(problem%point%w(i, :))
            high = maxval(problem%point%w(i, :))
            allowed(i) = atol + rtol*max(high - low, least_range*scales%w(i)) + rounding*max(high, -low)
         end do
         allowed(program%n_states + 1) = rtol*min(scales%cost, max(abs(problem%point%cost), least_range*scales%cost))
      end associate
   end function allowed_errors

   !> Of each step of the point evaluated last.
   function step_errors(program) result(errors)
      type(transcription_t), intent(inout) :: program
      real(wp) :: errors(program%n_states + 1, program%nodes - 1)
      integer :: first, last

      do first = 1, size(errors, 2), batch
         last = min(first + batch - 1, size(errors, 2))
         call halving_errors(program%steps, last - first + 1, program%columns(:, first:last), &
                             program%ends(:, first:last), errors(:, first:last))
      end do
      errors(program%steps%shape%n_ode + 1:program%n_states, :) = 0
      ! The rounding of a state with a large offset would pass for an error that no cut removes.
      where (abs(errors) <= rounding*abs(program%ends)) errors = 0
   end function step_errors

   !> Each step's error over what it is allowed. The allowance shrinks if, carried along the linearised steps, the
   !> errors add up to too much.
   pure function error_ratios(program, problem, errors, allowed, rtol, accumulate) result(ratios)
      type(transcription_t), intent(in) :: program
      type(barrier_problem_t), intent(in) :: problem
      real(wp), intent(in) :: errors(:, :), allowed(:), rtol
      logical, intent(in) :: accumulate  !! Needs the program's derivatives.
      real(wp) :: ratios(size(errors, 2)), excess
      integer :: k

      ratios = huge(1.0_wp)
      do k = 1, size(ratios)
         if (all_finite(errors(:, k))) ratios(k) = maxval(abs(errors(:, k))/allowed)
      end do
      if (.not. accumulate .or. maxval(ratios) > linear_ratio) return
      do k = 1, size(ratios)
         ! Where a state has grown small, its errors show only in what they do to the optimal cost.
         ratios(k) = max(ratios(k), min(abs(sum(errors(:program%n_states, k)*problem%costates(:, k))) &
                                        /allowed(program%n_states + 1), linear_ratio))
      end do
      call hold_small_targets(program, problem, errors, rtol, ratios)
      excess = accumulated_error(program, problem, errors, allowed)
      if (excess > 1) ratios = ratios/max(min(1.0_wp, maxval(ratios)/(2*excess)), tightest_share, least_error/rtol)
   end function error_ratios

   !> A state that an equality holds far below its range must keep its relative accuracy on the way down.
   pure subroutine hold_small_targets(program, problem, errors, rtol, ratios)
      type(transcription_t), intent(in) :: program
      type(barrier_problem_t), intent(in) :: problem
      real(wp), intent(in) :: errors(:, :), rtol
      real(wp), intent(inout) :: ratios(:)
      real(wp) :: target
      integer :: c, i

      associate (constraints => program%constraints, w => problem%point%w, last => size(ratios))
         do c = constraints%n_inequalities + 1, constraints%n
            if (constraints%first(c + 1) /= constraints%first(c) + 1) cycle
            i = constraints%columns(constraints%first(c))
            if (i > program%steps%shape%n_ode .or. constraints%slopes(constraints%first(c)) == 0) cycle
            target = problem%constraint_sizes(c)/abs(constraints%slopes(constraints%first(c)))
            if (target > small_target*problem%scales%w(i)) cycle
            ratios = max(ratios, abs(errors(i, :))/(rtol*max(abs(w(i, :last)), abs(w(i, 2:)), target/target_margin)))
         end do
      end associate
   end subroutine hold_small_targets

   !> A state that has decayed keeps its relative accuracy, unless it never was more than noise.
   pure subroutine hold_decays(problem, errors, rtol, ratios)
      type(barrier_problem_t), intent(in) :: problem
      real(wp), intent(in) :: errors(:, :), rtol
      real(wp), intent(inout) :: ratios(:)
      real(wp) :: peak, nearby
      integer :: i, k

      do i = 1, size(errors, 1) - 1
         peak = 0
         do k = 1, size(ratios)
            nearby = maxval(abs(problem%point%w(i, k:k + 1)))
            peak = max(peak, nearby)
            if (nearby >= decayed*peak .or. peak < least_range*problem%scales%w(i)) cycle
            ratios(k) = max(ratios(k), min(abs(errors(i, k))/(rtol*max(nearby, deepest_decay*peak)), linear_ratio))
         end do
      end do
   end subroutine hold_decays

   !> Give each step that takes a state falsely below zero a ratio that has it cut.
   subroutine hold_signs(program, allowed, ratios)
      type(transcription_t), intent(inout) :: program
      real(wp), intent(in) :: allowed(:)
      real(wp), intent(inout) :: ratios(:)
      integer :: k

      do k = 1, size(ratios)
         if (ratios(k) >= far_off) cycle
         if (changes_sign_falsely(program%steps, program%columns(:, k), program%ends(:, k), &
            allowed)) ratios(k) = far_off
      end do
   end subroutine hold_signs

   !> Give each step that is longer than `max_step` a ratio that has it cut.
   pure subroutine hold_lengths(program, max_step, ratios)
      type(transcription_t), intent(in) :: program
      real(wp), intent(in) :: max_step
      real(wp), intent(inout) :: ratios(:)
      real(wp) :: grid(size(program%first_grid)), parts
      integer :: k

      grid = program%grid_of(program%mesh, program%columns)
      do k = 1, size(ratios)
         parts = min(duration_of(program%mesh(k), grid)/max_step, real(max_parts, wp))
         if (parts > 1) ratios(k) = max(ratios(k), parts**(1/parts_exponent))
      end do
   end subroutine hold_lengths

   !> The worst that the errors add up to, over what is allowed.
   pure real(wp) function accumulated_error(program, problem, errors, allowed) result(worst)
      type(transcription_t), intent(in) :: program
      type(barrier_problem_t), intent(in) :: problem
      real(wp), intent(in) :: errors(:, :), allowed(:)
      real(wp) :: carried(program%n_states), before(program%n_states)
      integer :: k, i

      associate (n => program%n_states)
         worst = abs(sum(errors(n + 1, :)) + sum(errors(:n, :)*problem%costates))/(cost_share*allowed(n + 1))
         carried = 0
         do k = 1, size(errors, 2)
            before = carried
            do i = 1, n
               carried(i) = errors(i, k) + sum(program%derivatives(:n, i, k)*before)
            end do
            worst = max(worst, maxval(abs(carried)/allowed(:n)))
            if (worst > hopeless_ratio) exit
         end do
      end associate
      worst = worst/accumulation
   end function accumulated_error

   !> Equal parts for every step whose ratio passes one, enough to halve it.
   type(cuts_t) function error_cuts(program, w, ratios) result(cuts)
      type(transcription_t), intent(inout) :: program
      real(wp), intent(in) :: w(:, :), ratios(:)
      real(wp), allocatable :: integrated(:, :)
      real(wp) :: fraction
      integer :: k, part, parts

      associate (n => program%steps%shape%n_ode)
         do k = 1, size(ratios)
            if (ratios(k) <= 1) cycle
            parts = ceiling(min((2*min(ratios(k), hopeless_ratio))**parts_exponent, real(max_parts, wp)))
            do part = 1, parts - 1
               fraction = real(part, wp)/parts
               call cuts%add(k, fraction, (1 - fraction)*w(:n, k) + fraction*w(:n, k + 1))
            end do
         end do
         if (cuts%n == 0) return
         allocate (integrated(n, cuts%n))
         call states_within(program, cuts%steps(:cuts%n), cuts%fractions(:cuts%n), integrated)
         do k = 1, cuts%n
            associate (step => cuts%steps(k))
               if (.not. all_finite(integrated(:, k))) cycle
               if (program%steps%scheme == scheme_radau) then
                  cuts%states(:, k) = integrated(:, k)
               else if (ratios(step) < far_off) then  ! Spread the step's defect over its parts.
                  cuts%states(:, k) = integrated(:, k) + cuts%fractions(k)*(w(:n, step + 1) - program%ends(:n, step))
               end if
            end associate
         end do
      end associate
   end function error_cuts

   !> Whether stability, not accuracy, limits the worst step, and explicit steps that short would be too many.
   logical function has_turned_stiff(program, ratios)
      type(transcription_t), intent(inout) :: program
      real(wp), intent(in) :: ratios(:)
      real(wp) :: stiffness

      has_turned_stiff = .false.
      if (program%steps%scheme /= scheme_explicit .or. maxval(ratios) <= 1) return
      stiffness = program%steps%stiffness(program%columns(:, maxloc(ratios, 1)))
      has_turned_stiff = stiffness > stability_bound .and. &
                         stiffness*program%nodes > stability_bound*many_steps*size(program%first_grid)
   end function has_turned_stiff
end module dynowrap_shooting_refinement
