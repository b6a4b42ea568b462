!> Keeps each coefficient of a control with a kink at zero, as under abs(u), on one side of it.
!>
!> There the problem is smooth and zero is a bound, which the SQP meets exactly. Left to itself it zigzags across the
!> kinks and stalls in the flat valleys between them.
module dynowrap_dyno_sides
   use dynowrap_dynamic_problem, only: plan_t
   use dynowrap_dyno_layout, only: lengths_group
   use dynowrap_dyno_task, only: task_t
   use dynowrap_kinds, only: wp, is_finite
   implicit none (type, external)
   private

   !> In y: how far from zero a gradient belongs to one side. A callback's differences must not reach across.
   real(wp), parameter :: exact_margin = 1e-12_wp, callback_margin = 2e-5_wp
   real(wp), parameter :: at_zero = 1e-6_wp  !! In y, past the margin: as near as the SQP comes to a kink.
   !> Of the cost's size, for a whole group: a jump in the slope that is a kink, and a slope that is worth crossing for.
   real(wp), parameter :: plain_jump = 1e-3_wp, plain_slope = 1e-6_wp
   integer, parameter :: most_changes = 12  !! Past them, multipliers that are not unique send the sides to and fro.

   type, public :: sides_t
      integer, allocatable, private :: signs(:)  !! Of each unknown; 0 if it may cross.
      integer, private :: changes = 0
   contains
      procedure :: confine, choose
   end type sides_t
contains
   pure real(wp) function margin(task)
      class(task_t), intent(in) :: task

      margin = merge(exact_margin, callback_margin, task%problem%description%is_exact())
   end function margin

   !> Narrow the bounds of the task's variables.
   pure subroutine confine(self, task)
      class(sides_t), intent(in) :: self
      class(task_t), intent(inout) :: task

      if (.not. allocated(self%signs)) return
      associate (lower => task%variables%lower, upper => task%variables%upper, edge => margin(task))
         where (self%signs > 0) lower = min(max(lower, edge), upper)
         where (self%signs < 0) upper = max(min(upper, -edge), lower)
      end associate
   end subroutine confine

   !> Find the kinks from the slopes on both sides of the unknowns at zero, and send each to a side that goes down.
   recursive subroutine choose(self, task, plan, multipliers, changed)
      class(sides_t), intent(inout) :: self
      class(task_t), intent(inout) :: task
      type(plan_t), intent(in) :: plan
      real(wp), intent(in) :: multipliers(:)
      logical, intent(out) :: changed
      real(wp) :: y(size(task%layout%unknowns)), slopes(size(y), -1:1)
      real(wp), allocatable :: values(:), gradients(:, :)
      logical :: rests(size(y))
      integer :: before(size(y)), k, side

      changed = .false.
      if (.not. task%options%may_kink .or. self%changes == most_changes) return
      if (.not. allocated(self%signs)) allocate (self%signs(size(y)), source=0)
      before = self%signs
      y = task%layout%y_of(plan)
      associate (it => task%layout%unknowns)
         rests = abs(y) <= margin(task) + at_zero .and. it%lower < 0 .and. it%upper > 0 .and. it%group > lengths_group
         if (.not. any(rests)) return
         do side = -1, 1, 2
            call task%gradients(merge(side*margin(task), y, rests), values, gradients)
            if (.not. all(is_finite(gradients))) return
            slopes(:, side) = matmul(gradients, [1.0_wp, -multipliers])/task%sizes%cost &
                              *[(count(it%group == it(k)%group), k=1, size(y))]
         end do
         do k = 1, size(y)
            if (.not. rests(k) .or. abs(slopes(k, 1) - slopes(k, -1)) <= plain_jump) cycle
            where (it%group == it(k)%group .and. self%signs == 0) self%signs = merge(1, -1, y >= 0)
            side = -self%signs(k)
            if (side*slopes(k, side) < -plain_slope) self%signs(k) = side
         end do
      end associate
      changed = any(self%signs /= before)
      if (changed) self%changes = self%changes + 1
   end subroutine choose
end module dynowrap_dyno_sides
