!> Finds where a path constraint is broken most, anywhere along the last forward pass.
module dynowrap_flow_path
   use dynowrap_formulated, only: formulated_t
   use dynowrap_flow_forward, only: forward_t
   use dynowrap_flow_history, only: leg_t
   use dynowrap_dynamic_problem, only: plan_t
   use dynowrap_flow_replay, only: enter, state_on, table_t
   use dynowrap_kinds, only: wp
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_ok, status_too_large
   implicit none (type, external)
   private

   !> The integrator's steps follow the states only, so the horizon is also sampled evenly.
   integer, parameter :: samples_per_step = 6, samples_per_leg = 16, samples_per_horizon = 1000

   type, public :: search_t
      class(formulated_t), pointer :: problem => null()
      type(forward_t), pointer :: forward => null()
      integer :: function = 0
      real(wp), allocatable :: lower(:), upper(:)
      real(wp), allocatable :: floor(:)  !! Of each output: an excess below it makes no peak.
      real(wp), allocatable :: worst(:)  !! The result for each output; 0 if it keeps its limits.
      type(table_t) :: peaks             !! Columns (output, interval, fraction, excess).
      type(leg_t), private :: leg
   contains
      procedure :: run
   end type search_t
contains
   recursive subroutine run(self, plan, monitor, status)
      class(search_t), intent(inout) :: self
      type(plan_t), intent(in) :: plan
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      integer :: j

      self%worst = 0*self%floor
      status = status_ok
      do j = 1, self%forward%history%n_legs
         self%leg = self%forward%history%legs(j)
         call enter(self%forward, plan, self%leg)
         call scan_leg(self, sample_times(self%forward%history%t(self%leg%first:self%leg%last), sum(plan%lengths)), &
                       monitor, status)
         if (status /= status_ok) return
      end do
   end subroutine run

   recursive subroutine scan_leg(self, times, monitor, status)
      type(search_t), intent(inout) :: self
      real(wp), intent(in) :: times(:)
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      real(wp), allocatable :: excess(:, :)
      integer :: i

      allocate (excess(size(self%worst), size(times)), stat=status)
      if (status /= 0) status = status_too_large
      do i = 1, size(times)
         if (status == status_ok) call evaluate(self, times(i), excess(:, i), status)
         if (status == status_ok .and. mod(i, 16) == 1) call monitor%poll(status)
      end do
      do i = 1, size(self%worst)
         if (status == status_ok) call climb_all(self, i, times, excess(i, :), status)
      end do
   end subroutine scan_leg

   pure function sample_times(knots, horizon) result(times)
      real(wp), intent(in) :: knots(:), horizon
      real(wp), allocatable :: times(:)
      real(wp) :: gap
      integer :: parts(size(knots) - 1), i, k

      gap = max(min(horizon/samples_per_horizon, (knots(size(knots)) - knots(1))/samples_per_leg), tiny(gap))
      parts = max(ceiling((knots(2:) - knots(:size(parts)))/gap), samples_per_step)
      times = [((knots(k) + (knots(k + 1) - knots(k))*i/parts(k), i=0, parts(k) - 1), k=1, size(parts)), &
               knots(size(knots))]
   end function sample_times

   recursive subroutine evaluate(self, t, excess, status)
      type(search_t), intent(inout) :: self
      real(wp), intent(in) :: t
      real(wp), intent(out) :: excess(:)
      integer, intent(out) :: status
      real(wp) :: x(size(self%forward%x))

      call state_on(self%forward, self%leg, t, x, status)
      if (status /= status_ok) return
      call self%problem%instant%move_to(self%forward%motion%stage, self%forward%motion%inside(t), x)
      call self%problem%instant%evaluate(self%function, status)
      if (status /= status_ok) return
      associate (y => self%problem%instant%functions(self%function)%y)
         excess = max(self%lower - y, y - self%upper)
      end associate
      self%worst = max(self%worst, excess)
   end subroutine evaluate

   !> Follow up each sampled maximum whose true top may lie above the floor.
   recursive subroutine climb_all(self, output, times, excess, status)
      type(search_t), intent(inout) :: self
      integer, intent(in) :: output
      real(wp), intent(in) :: times(:), excess(:)
      integer, intent(out) :: status
      real(wp) :: t, top
      integer :: i, left, right

      status = status_ok
      do i = 1, size(times)
         left = max(i - 1, 1)
         right = min(i + 1, size(times))
         if (excess(i) < excess(right) .or. (i > 1 .and. excess(i) <= excess(left))) cycle
         if (.not. 2*excess(i) - min(excess(left), excess(right)) > self%floor(output)) cycle
         t = times(i)
         top = excess(i)
         call climb(self, output, times(left), times(right), t, top, status)
         if (status /= status_ok) return
         if (top <= self%floor(output)) cycle
         associate (stage => self%forward%motion%stage)
            t = (self%forward%motion%inside(t) - stage%start)/max(stage%length, tiny(t))
            call self%peaks%append([real(output, wp), real(stage%index, wp), min(max(t, 0.0_wp), 1.0_wp), top], status)
         end associate
         if (status /= status_ok) return
      end do
   end subroutine climb_all

   !> Golden-section search from the best point t in a bracket.
   recursive subroutine climb(self, output, left, right, t, top, status)
      type(search_t), intent(inout) :: self
      integer, intent(in) :: output
      real(wp), value :: left, right
      real(wp), intent(inout) :: t, top
      integer, intent(out) :: status
      real(wp), parameter :: golden = (3 - sqrt(5.0_wp))/2
      integer, parameter :: trials = 24
      real(wp) :: excess(size(self%worst)), trial
      integer :: k

      do k = 1, trials
         trial = t + golden*(merge(left, right, t - left > right - t) - t)
         call evaluate(self, trial, excess, status)
         if (status /= status_ok) return
         if (excess(output) > top) then
            if (trial > t) left = t
            if (trial < t) right = t
            t = trial
            top = excess(output)
         else if (trial > t) then
            right = trial
         else
            left = trial
         end if
      end do
   end subroutine climb
end module dynowrap_flow_path
