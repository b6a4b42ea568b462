!> Axelsson's SEARCH: Fibonacci and golden section search for the minimum of a unimodal function.
!>
!> Each new point mirrors the best one in the interval. Taken literally that amplifies rounding 2.6-fold in each step,
!> so the point is placed by the ratio that the mirror image has in exact arithmetic.
module dynowrap_section_search
   use dynowrap_kinds, only: wp, infinity
   use dynowrap_model, only: model_t
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_ok, must_unwind
   implicit none (type, external)
   private
   public :: section_search, next_point, narrow

   integer, parameter, public :: rule_fibonacci = 0, rule_golden = 1, rule_mirror = 2
   integer, parameter :: longest_sequence = 60  !! From here on, a ratio of Fibonacci numbers is the golden one.

   type, public :: section_plan_t
      integer :: rule = rule_fibonacci
      integer :: evaluations = 1       !! At most.
      real(wp) :: width = 0            !! The search ends at an interval no wider than this.
      real(wp) :: first_ratio = 0      !! For `rule_mirror`.
   end type section_plan_t

   type, public :: section_t
      real(wp) :: lower = 0, upper = 0
      real(wp) :: best = 0, loss = infinity
      integer :: evaluations = 0
   end type section_t
contains
   !> `loss` takes the point and the least loss so far. Where it is not finite, it counts as worse than anywhere else.
   recursive subroutine section_search(loss, plan, section, monitor, status)
      class(model_t), intent(inout) :: loss
      type(section_plan_t), intent(in) :: plan
      type(section_t), intent(inout) :: section
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      real(wp) :: point, value(1), ratio
      integer :: planned

      planned = planned_evaluations(plan, section%upper - section%lower)
      do
         ! With k evaluations to come, the interval is F(k + 3) units long, or F(k + 2) before the first.
         ratio = fibonacci_ratio(min(planned - max(1, section%evaluations), longest_sequence) + 3)
         if (plan%rule == rule_golden) ratio = fibonacci_ratio(longest_sequence)
         if (plan%rule == rule_mirror) ratio = plan%first_ratio
         point = next_point(section, ratio, plan%rule == rule_mirror)
         if (section%evaluations > 0 .and. any(point == [section%lower, section%best, section%upper])) return
         call loss%evaluate([point, section%loss], value, status)
         if (must_unwind(status)) return
         call narrow(section, point, merge(value(1), infinity, status == status_ok))
         call monitor%report(section%evaluations, section%loss, 0.0_wp, status)
         if (status /= status_ok .or. section%evaluations >= planned) return
         if (section%upper - section%lower <= plan%width) return
      end do
   end subroutine section_search

   !> n Fibonacci evaluations leave 2/F(n + 2) of the interval.
   pure integer function planned_evaluations(plan, width) result(n)
      type(section_plan_t), intent(in) :: plan
      real(wp), intent(in) :: width
      real(wp) :: left

      n = plan%evaluations
      if (plan%rule /= rule_fibonacci .or. plan%width == 0) return
      left = width
      n = 1
      do while (n < plan%evaluations .and. left > plan%width*(1 - 1.0e-12_wp))
         n = n + 1
         left = left*fibonacci_ratio(n + 2)
      end do
   end function planned_evaluations

   !> F(k - 1)/F(k), with F(1) = F(2) = 1.
   pure real(wp) function fibonacci_ratio(k) result(ratio)
      integer, intent(in) :: k
      integer :: i

      ratio = 1
      do i = 3, min(k, longest_sequence)
         ratio = 1/(1 + ratio)
      end do
   end function fibonacci_ratio

   pure real(wp) function next_point(section, ratio, mirror) result(point)
      type(section_t), intent(in) :: section
      real(wp), intent(in) :: ratio
      logical, intent(in) :: mirror

      associate (lower => section%lower, upper => section%upper, best => section%best)
         if (section%evaluations > 0 .and. mirror) then
            point = min(upper, max(lower, lower + (upper - best)))
         else if (section%evaluations == 0 .or. best - lower < upper - best) then
            point = lower + ratio*(upper - lower)
         else
            point = upper - ratio*(upper - lower)
         end if
      end associate
   end function next_point

   !> The worse of the new point and the best one becomes an end of the interval.
   pure subroutine narrow(section, point, value)
      type(section_t), intent(inout) :: section
      real(wp), intent(in) :: point, value
      real(wp) :: worse

      section%evaluations = section%evaluations + 1
      worse = point
      if (value < section%loss .or. section%evaluations == 1) then
         worse = section%best
         section%best = point
         section%loss = value
      end if
      if (section%evaluations == 1) return
      if (worse < section%best) then
         section%lower = worse
      else
         section%upper = worse
      end if
   end subroutine narrow
end module dynowrap_section_search
