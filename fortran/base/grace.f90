!> A little more time, after a time limit or a request to stop, in which to describe the best point.
module dynowrap_grace
   use, intrinsic :: iso_fortran_env, only: int64
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_aborted, status_ok, status_time_limit
   implicit none (type, external)
   private

   integer, parameter :: graces_in_a_second = 4  !! A quarter of a second is enough for most replays, and hardly felt.

   !> It starts its clock when it first hears of its host's time limit. The host's exceptions pass at once.
   type, extends(monitor_t), public :: grace_monitor_t
      class(monitor_t), pointer :: host => null()
      integer(int64), private :: deadline = -1
   contains
      procedure :: poll
   end type grace_monitor_t
contains
   recursive subroutine poll(self, status)
      class(grace_monitor_t), intent(inout) :: self
      integer, intent(out) :: status
      integer(int64) :: now, rate

      call self%host%poll(status)
      if (status == status_time_limit) then
         call system_clock(now, rate)
         if (self%deadline < 0) self%deadline = now + rate/graces_in_a_second
         if (now > self%deadline) return
      end if
      if (status /= status_aborted) status = status_ok
   end subroutine poll
end module dynowrap_grace
