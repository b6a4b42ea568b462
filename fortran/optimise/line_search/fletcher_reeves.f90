!> Fletcher and Reeves's conjugate gradients with Davidon's cubic line search, in a weighted inner product.
module dynowrap_fletcher_reeves
   use dynowrap_kinds, only: wp, infinity, is_finite
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: must_unwind, status_max_iterations, status_not_finite, status_ok, status_stalled, &
                              status_too_large, status_unbounded
   implicit none (type, external)
   private
   public :: fletcher_reeves

   integer, parameter :: most_extrapolations = 40, most_interpolations = 40
   real(wp), parameter :: flat_enough = 0.05_wp  !! Of the first slope; below one half, every direction descends.
   real(wp), parameter :: rounding = 1.0e-13_wp  !! Relative, in a value that sums many terms.

   type, abstract, public :: functional_t
      real(wp), allocatable :: weights(:)  !! <a, b> = sum(weights a b)
      real(wp) :: violation = 0            !! For the monitor, at the latest point.
   contains
      procedure(evaluate_interface), deferred :: evaluate
   end type functional_t

   type, public :: descent_t
      real(wp) :: tolerance = 0             !! On <gradient, gradient>.
      integer :: max_iterations = 0
      real(wp) :: step = 0.1_wp             !! The first trial of the next line search.
      integer :: iterations = 0, evaluations = 0  !! Both count on from the values given.
      real(wp) :: value = 0, squared_gradient = 0
   end type descent_t

   type :: sample_t
      real(wp) :: position = 0, value = 0, slope = 0
   end type sample_t

   abstract interface
      !> The gradient is that of the inner product: the change of the value is <gradient, change of x>.
      recursive subroutine evaluate_interface(self, x, value, gradient, status)
         import :: functional_t, wp
         implicit none (type, external)
         class(functional_t), intent(inout) :: self
         real(wp), intent(in), contiguous :: x(:)
         real(wp), intent(out) :: value
         real(wp), intent(out), contiguous :: gradient(:)
         integer, intent(out) :: status
      end subroutine evaluate_interface
   end interface
contains
   !> On return x is the best point, which need not be the last one evaluated.
   recursive subroutine fletcher_reeves(functional, x, descent, monitor, status)
      class(functional_t), intent(inout) :: functional
      real(wp), intent(inout), contiguous :: x(:)
      type(descent_t), intent(inout) :: descent
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      real(wp), allocatable :: gradient(:), direction(:), trial(:), trial_gradient(:)
      real(wp) :: before, abyss
      logical :: steepest

      allocate (gradient, direction, trial, trial_gradient, mold=x, stat=status)
      if (status /= 0) status = status_too_large
      if (status == status_ok) call functional%evaluate(x, descent%value, gradient, status)
      descent%evaluations = descent%evaluations + 1
      if (status /= status_ok) return
      descent%squared_gradient = sum(functional%weights*gradient**2)
      abyss = -1.0e20_wp*max(1.0_wp, abs(descent%value))
      steepest = .true.
      do while (.not. descent%squared_gradient <= descent%tolerance)
         status = status_max_iterations
         if (descent%iterations >= descent%max_iterations) return
         if (steepest) direction = -gradient
         call search_line(functional, x, direction, sum(functional%weights*gradient*direction), descent, trial, &
                          trial_gradient, status)
         if (status /= status_ok) then
            if (steepest .or. must_unwind(status) .or. status == status_unbounded) return
            steepest = .true.
            cycle
         end if
         x = trial
         before = descent%squared_gradient
         descent%squared_gradient = sum(functional%weights*trial_gradient**2)
         ! Successive gradients that are alike mean that the method has jammed on ever shorter steps.
         steepest = sum(functional%weights*trial_gradient*gradient) > 0.9_wp*descent%squared_gradient
         gradient = trial_gradient
         direction = (descent%squared_gradient/before)*direction - gradient
         descent%iterations = descent%iterations + 1
         call monitor%report(descent%iterations, descent%value, functional%violation, status)
         if (status == status_ok .and. descent%value < abyss) status = status_unbounded
         if (status /= status_ok) return
      end do
   end subroutine fletcher_reeves

   !> Step out fourfold until the minimum is enclosed, then interpolate until the slope is flat enough.
   recursive subroutine search_line(functional, x, direction, slope, descent, trial, gradient, status)
      class(functional_t), intent(inout) :: functional
      real(wp), intent(in) :: x(:), direction(:), slope
      type(descent_t), intent(inout) :: descent
      real(wp), intent(out), contiguous :: trial(:), gradient(:)
      integer, intent(out) :: status
      type(sample_t) :: left, right, latest
      integer :: extrapolations, interpolations
      logical :: lower

      status = status_stalled
      if (.not. slope < 0) return
      left = sample_t(0, descent%value, slope)
      latest%position = descent%step
      extrapolations = 0
      interpolations = 0
      do while (interpolations <= most_interpolations)
         trial = x + latest%position*direction
         call functional%evaluate(trial, latest%value, gradient, status)
         descent%evaluations = descent%evaluations + 1
         if (must_unwind(status)) return
         if (status == status_ok) latest%slope = sum(functional%weights*gradient*direction)
         if (status /= status_ok .or. .not. is_finite(latest%slope)) latest = sample_t(latest%position, infinity, 0)
         lower = latest%value <= left%value + rounding*abs(left%value)
         if (lower .and. interpolations > 0 .and. abs(latest%slope) <= -flat_enough*slope) then
            descent%value = latest%value
            descent%step = 2*latest%position
            return
         end if
         if (lower .and. latest%slope < 0) then
            left = latest
         else
            right = latest
         end if
         if (right%position == 0) then
            extrapolations = extrapolations + 1
            status = status_unbounded
            if (extrapolations > most_extrapolations) return
            latest%position = 4*left%position + descent%step
         else
            interpolations = interpolations + 1
            latest%position = interpolated(left, right, cautious=interpolations > 2)
         end if
      end do
      status = merge(status_stalled, status_not_finite, is_finite(right%value))
      if (.not. left%value < descent%value - rounding*abs(descent%value)) return
      ! At a kink or at the edge of the domain the slope never flattens.
      trial = x + left%position*direction
      call functional%evaluate(trial, latest%value, gradient, status)
      descent%evaluations = descent%evaluations + 1
      if (status == status_ok) descent%value = latest%value
   end subroutine search_line

   !> The minimum of the cubic through both samples, or of the slopes' parabola where rounding hides the values.
   pure real(wp) function interpolated(left, right, cautious) result(position)
      type(sample_t), intent(in) :: left, right
      logical, intent(in) :: cautious  !! Keep away from the ends, so that the bracket must shrink.
      real(wp) :: length, z, w, share

      length = right%position - left%position
      if (abs(right%value - left%value) <= 1.0e4_wp*rounding*abs(left%value)) then
         share = left%slope/(left%slope - right%slope)
      else
         z = 3*(left%value - right%value)/length + left%slope + right%slope
         w = sqrt(max(0.0_wp, z**2 - left%slope*right%slope))
         share = (w + z - left%slope)/(right%slope - left%slope + 2*w)
      end if
      if (.not. (share > 0 .and. share <= 1)) share = 0.25_wp
      if (cautious) share = min(0.9_wp, max(0.1_wp, share))
      position = left%position + share*length
   end function interpolated
end module dynowrap_fletcher_reeves
