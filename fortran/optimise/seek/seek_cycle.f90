!> One cycle of the method of seeking principal planes: the steps that one Hessian serves for.
!>
!> A step of 1/eigenvalue along the predicted negative gradient ends on the principal plane normal to that
!> eigenvalue's axis, and later steps stay on it. In the variables themselves each step would magnify the rounding
!> errors of the ones before by a ratio of eigenvalues, so the predicted gradient is kept by axis.
module dynowrap_seek_cycle
   use dynowrap_kinds, only: wp
   use dynowrap_seek_ending, only: is_converged
   use dynowrap_seek_state, only: seek_state_t
   use dynowrap_status, only: status_ok
   implicit none (type, external)
   private
   public :: run_cycle, positive_curvatures

   real(wp), parameter :: least_positive = 1e-5_wp  !! Of the largest eigenvalue.
   real(wp), parameter :: model_trust = 0.1_wp      !! How far the decrease may differ from its prediction.
   integer, parameter :: most_halvings = 400
contains
   recursive subroutine run_cycle(state, converged)
      type(seek_state_t), intent(inout) :: state
      logical, intent(out) :: converged
      real(wp) :: downhill(size(state%x))
      logical :: completed

      converged = .false.
      call state%find_axes(state%held(state%gradient))
      if (state%status /= status_ok) return
      ! The thesis tests only after a complete cycle, which a singular minimum never allows.
      converged = is_converged(state) .and. all(state%axes%curvatures > -state%axes%resolution())
      if (converged) return
      call visit_planes(state, downhill, completed)
      if (.not. completed) return
      call state%need_gradient(counted=.true.)
      if (state%status /= status_ok) return
      converged = is_converged(state)
      if (converged .or. .not. dot_product(state%gradient, downhill) < 0) return
      ! A slope that is all error would only send the point along a line of equal minima.
      if (.not. (state%objective%exact .or. state%rescaled) .and. positive_curvatures(state) > 0) then
         if (-dot_product(state%gradient, downhill) <= dot_product(state%gradient_errors(), abs(downhill))) return
      end if
      call search_line(state, downhill/norm2(downhill)*first_length(state, downhill))
   end subroutine run_cycle

   !> How many of the axes' curvatures count as positive.
   pure integer function positive_curvatures(state)
      type(seek_state_t), intent(in) :: state
      real(wp) :: least

      least = state%axes%resolution()
      if (.not. state%rescaled) least = max(least, least_positive*maxval([0.0_wp, state%axes%curvatures]))
      positive_curvatures = count(state%axes%curvatures > least)
   end function positive_curvatures

   !> Step to each plane in turn. Variables that meet a bound stay there, and the axes of the rest take over.
   recursive subroutine visit_planes(state, downhill, completed)
      type(seek_state_t), intent(inout) :: state
      real(wp), intent(out) :: downhill(:)  !! What is left of the predicted negative gradient.
      logical, intent(out) :: completed     !! Whether the model held all the way.
      real(wp), allocatable :: slopes(:)
      real(wp) :: trial(size(downhill))
      logical :: held(size(downhill)), blocked(size(downhill))
      integer :: k

      completed = .false.
      held = state%held(state%gradient)
      faces: do
         trial = state%x - state%base
         slopes = matmul(state%base_gradient + matmul(state%hessian, trial), state%axes%directions)
         do k = 1, positive_curvatures(state)
            associate (curvatures => state%axes%curvatures(k:))
               call confine(state, -matmul(state%axes%directions(:, k:), slopes(k:))/curvatures(1), trial, blocked)
               slopes(k:) = slopes(k:)*(1 - curvatures/curvatures(1))
            end associate
            call step_to(state, trial, completed)
            if (.not. completed) return
            held = held .or. blocked
            if (.not. any(blocked)) cycle
            call state%find_axes(held)
            completed = state%status == status_ok
            if (.not. completed) return
            cycle faces
         end do
         exit faces
      end do faces
      downhill = -matmul(state%axes%directions, slopes)
      completed = .true.
   end subroutine visit_planes

   !> The step's projection onto the bounds, or its first point on one, whichever the model prefers.
   pure subroutine confine(state, step, trial, blocked)
      type(seek_state_t), intent(in) :: state
      real(wp), intent(in) :: step(:)
      real(wp), intent(out) :: trial(:)
      logical, intent(out) :: blocked(:)
      real(wp) :: fractions(size(step)), cut(size(step))
      logical :: first(size(step))

      trial = state%clipped(state%x + step)
      blocked = abs(trial - (state%x + step)) > 0 .and. step /= 0
      if (.not. any(blocked)) return
      fractions = 1
      where (blocked) fractions = (trial - state%x)/step
      first = blocked .and. fractions <= minval(fractions, blocked)
      cut = merge(trial, state%clipped(state%x + minval(fractions)*step), first)
      if (.not. (any(first) .and. state%predicted_change(cut) < state%predicted_change(trial))) return
      trial = cut
      blocked = first
   end subroutine confine

   !> Go to the trial point if it is better, and otherwise part of the way, if the true gradient allows.
   recursive subroutine step_to(state, trial, as_predicted)
      type(seek_state_t), intent(inout) :: state
      real(wp), intent(in) :: trial(:)
      logical, intent(out) :: as_predicted
      real(wp) :: value, predicted

      as_predicted = all(trial == state%x)
      if (as_predicted) return
      call state%try(trial, value)
      if (value <= state%value + state%noise()) then
         call state%move(trial, value)
         predicted = state%predicted_change(trial)
         as_predicted = abs(value - state%base_value - predicted) <= model_trust*abs(predicted) + state%noise()
         return
      end if
      call state%need_gradient(counted=.true.)
      if (state%status == status_ok) call halve(state, trial - state%x)
   end subroutine step_to

   !> Of a line search: as far as the cycle has come, or else half way to where the tangent meets the estimate.
   pure real(wp) function first_length(state, downhill) result(length)
      type(seek_state_t), intent(in) :: state
      real(wp), intent(in) :: downhill(:)
      real(wp) :: reach

      reach = norm2(downhill)/maxval(abs(downhill)/state%sizes())
      length = norm2(state%x - state%base)
      if (length == 0 .or. state%rescaled) then
         length = (state%value - state%settings%estimate)/abs(dot_product(state%gradient, downhill/norm2(downhill)))/2
         if (.not. length > 0) length = reach
         length = min(length, merge(1.0_wp, 1e3_wp, state%rescaled)*reach)
      end if
      length = max(length, sqrt(epsilon(reach))*reach)
   end function first_length

   !> Double the step for as long as that helps, or halve it until it does.
   recursive subroutine search_line(state, first_step)
      type(seek_state_t), intent(inout) :: state
      real(wp), intent(in) :: first_step(:)
      real(wp) :: origin(size(first_step)), step(size(first_step)), trial(size(first_step)), value

      origin = state%x
      step = first_step
      do
         trial = state%clipped(origin + step)
         if (all(trial == state%x)) exit
         call state%try(trial, value)
         if (.not. value < state%value) exit
         call state%move(trial, value)
         step = 2*step
      end do
      if (all(state%x == origin)) call halve(state, first_step)
   end subroutine search_line

   !> It gives up once the decrease to be had would be lost in the noise.
   recursive subroutine halve(state, failed_step)
      type(seek_state_t), intent(inout) :: state
      real(wp), intent(in) :: failed_step(:)
      real(wp) :: step(size(failed_step)), trial(size(failed_step)), value
      integer :: attempt

      step = failed_step
      do attempt = 1, most_halvings
         step = step/2
         trial = state%clipped(state%x + step)
         if (state%status /= status_ok .or. all(trial == state%x)) return
         if (.not. dot_product(state%gradient, step) < -state%noise()) return
         call state%try(trial, value)
         if (value < state%value) then
            call state%move(trial, value)
            return
         end if
      end do
   end subroutine halve
end module dynowrap_seek_cycle
