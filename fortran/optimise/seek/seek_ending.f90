!> Whether the best point is a minimum, and the last steps to one when values no longer show progress.
module dynowrap_seek_ending
   use dynowrap_kinds, only: wp, infinity
   use dynowrap_seek_state, only: seek_state_t
   use dynowrap_status, only: status_ok, status_stalled
   implicit none (type, external)
   private
   public :: is_converged, polish, leave_saddle, leave_plateau, look_around

   !> Fractions of a variable's size: one that does not matter, and one over which the quadratic model is trusted.
   real(wp), parameter :: negligible_move = 1e-7_wp, short_move = 1e-4_wp
contains
   !> The published test of the gradient. Alone it would pass any function of small values, or -log(x) far out,
   !> so the decrease that the gradient promises must be negligible too.
   pure logical function is_converged(state)
      type(seek_state_t), intent(in) :: state
      real(wp) :: gradient(size(state%x))
      integer :: j

      gradient = merge(0.0_wp, state%gradient, state%held(state%gradient))
      is_converged = all(abs(gradient) <= state%settings%gradient_tolerance)
      if (.not. is_converged) return
      associate (allowed => negligible_decrease(state), diagonal => [(state%hessian(j, j), j=1, size(gradient))])
         is_converged = state%axes%decrement(gradient) <= allowed &
                        .and. all(abs(gradient) <= sqrt(allowed)*sqrt(abs(diagonal)))
      end associate
   end function is_converged

   pure real(wp) function negligible_decrease(state)
      type(seek_state_t), intent(in) :: state
      real(wp), parameter :: share = 1e-4_wp

      negligible_decrease = state%settings%gradient_tolerance &
                            *min(1.0_wp, share*max(state%first_value - state%value, 0.0_wp)) + state%noise()
   end function negligible_decrease

   !> Newton steps, for as long as they shrink the gradient: it resolves a minimum far more finely than values do.
   recursive subroutine polish(state, converged)
      type(seek_state_t), intent(inout) :: state
      logical, intent(out) :: converged
      integer, parameter :: most_steps = 50
      logical :: improved
      integer :: attempt

      converged = .false.
      improved = .true.
      do attempt = 0, most_steps
         if (attempt > 0) call state%expand()
         call state%find_axes(state%held(state%gradient))
         if (state%status /= status_ok) return
         converged = is_converged(state)
         if (converged) return
         if (attempt < most_steps) call newton_step(state, improved)
         if (.not. improved) exit
      end do
      converged = state%status == status_ok .and. is_within_noise(state)
   end subroutine polish

   recursive subroutine newton_step(state, improved)
      type(seek_state_t), intent(inout) :: state
      logical, intent(out) :: improved
      real(wp) :: x(size(state%x)), gradient(size(x)), trial(size(x)), moves(size(state%axes%curvatures))
      real(wp) :: value, trial_value

      x = state%x
      value = state%value
      gradient = state%gradient
      moves = state%axes%newton_moves(gradient)
      trial = state%clipped(x + matmul(state%axes%directions, moves))
      improved = .false.
      if (all(trial == x)) return
      call state%try(trial, trial_value)
      if (trial_value == infinity) return
      if (trial_value > value + state%noise() .and. any(abs(trial - x) > short_move*state%sizes())) return
      call state%move(trial, trial_value)
      call state%need_gradient(counted=.true.)
      if (state%has_gradient) improved = state%axes%decrement(state%gradient) < state%axes%decrement(gradient)/2
      if (improved) return
      call state%move(x, value)
      state%gradient = gradient
      state%has_gradient = .true.
   end subroutine newton_step

   !> Whether the slope along every axis is within the gradient's own error, or asks for a move that does not matter.
   pure logical function is_within_noise(state)
      type(seek_state_t), intent(in) :: state
      real(wp) :: sizes(size(state%x)), errors(size(state%x)), move
      integer :: k

      sizes = state%sizes()
      errors = state%gradient_errors()
      move = merge(short_move, negligible_move, state%axes%decrement(state%gradient) <= state%noise())
      is_within_noise = .true.
      do k = 1, size(state%axes%curvatures)
         associate (direction => state%axes%directions(:, k))
            is_within_noise = is_within_noise .and. abs(dot_product(state%gradient, direction)) &
                              <= dot_product(errors, abs(direction)) &
                              + abs(state%axes%curvatures(k))*move/maxval(abs(direction)/sizes)
         end associate
      end do
   end function is_within_noise

   !> At a stationary point, look both ways along each axis of negative curvature for a lower one.
   recursive subroutine leave_saddle(state, moved)
      type(seek_state_t), intent(inout) :: state
      logical, intent(out) :: moved
      real(wp) :: length, rise
      integer :: k

      moved = .false.
      call state%find_axes(state%held(merge(state%gradient, 0.0_wp, &
                                            abs(state%gradient) > state%settings%gradient_tolerance)))
      if (state%status /= status_ok) return
      do k = size(state%axes%curvatures), 1, -1
         associate (curvature => state%axes%curvatures(k), direction => state%axes%directions(:, k))
            if (curvature > -sqrt(epsilon(length))*maxval(abs(state%axes%curvatures)) .or. curvature == 0) return
            length = 1/maxval(abs(direction)/state%sizes())
            do while (-curvature*length**2/2 > negligible_decrease(state) .and. state%status == status_ok)
               if (all(length*abs(direction) < epsilon(length)*state%sizes())) exit
               call probe(state, length*direction, rise, moved)
               if (moved) return
               length = length/4
            end do
         end associate
      end do
   end subroutine leave_saddle

   !> Where a variable has next to no curvature, only values can tell a minimum from an inflection or a plateau.
   !> They also show when a function varies so little beside its size that its differences were all rounding.
   recursive subroutine leave_plateau(state, earlier, moved)
      type(seek_state_t), intent(inout) :: state
      real(wp), intent(in) :: earlier(:)  !! The curvatures a step ago. One that still falls fast may be vanishing.
      logical, intent(out) :: moved
      real(wp), parameter :: lengths(3) = [1e-2_wp, 1e-1_wp, 1.0_wp]
      real(wp) :: sizes(size(state%x)), step(size(state%x)), unresolved, flat, rise
      logical :: held(size(state%x))
      integer :: j, k

      moved = .false.
      sizes = state%sizes()
      held = state%held(state%gradient)
      unresolved = merge(0.0_wp, 1e-7_wp*abs(state%value), state%objective%exact)
      flat = max(1e-3_wp*(state%first_value - state%value), 100*unresolved)
      do j = 1, size(sizes)
         if (held(j) .or. state%hessian(j, j) > max(flat/sizes(j)**2, 0.75_wp*earlier(j))) cycle
         step = 0
         do k = 1, size(lengths)
            step(j) = lengths(k)*sizes(j)
            call probe(state, step, rise, moved)
            if (moved .or. state%status /= status_ok) return
            if (rise > max(state%noise(), unresolved*lengths(k)**2)) exit
         end do
         if (k > size(lengths) .and. rise > state%noise()) state%status = status_stalled
      end do
   end subroutine leave_plateau

   !> Compare with the values a little way off along each variable.
   recursive subroutine look_around(state, moved)
      type(seek_state_t), intent(inout) :: state
      logical, intent(out) :: moved
      real(wp), parameter :: lengths(3) = [1e-2_wp, 1e-3_wp, short_move]
      real(wp) :: sizes(size(state%x)), step(size(state%x)), rise
      integer :: j, k

      moved = .false.
      sizes = state%sizes()
      do k = 1, size(lengths)
         do j = 1, size(sizes)
            step = 0
            step(j) = lengths(k)*sizes(j)
            call probe(state, step, rise, moved)
            if (moved) return
         end do
      end do
   end subroutine look_around

   !> Move by plus or minus the step if that leads clearly lower.
   recursive subroutine probe(state, step, rise, moved)
      type(seek_state_t), intent(inout) :: state
      real(wp), intent(in) :: step(:)
      real(wp), intent(out) :: rise  !! The lesser of the two.
      logical, intent(out) :: moved
      real(wp) :: trial(size(step)), value
      integer :: side

      rise = infinity
      moved = .false.
      do side = 1, -1, -2
         trial = state%clipped(state%x + side*step)
         if (all(trial == state%x)) cycle
         call state%try(trial, value)
         rise = min(rise, value - state%value)
         moved = rise < -negligible_decrease(state)
         if (.not. moved) cycle
         call state%move(trial, value)
         return
      end do
   end subroutine probe
end module dynowrap_seek_ending
