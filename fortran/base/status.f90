!> How a computation ended. `dynowrap._base.status.Status` has the same numbers.
module dynowrap_status
   implicit none (type, external)
   private
   public :: must_unwind

   integer, parameter, public :: status_ok = 0
   integer, parameter, public :: status_max_iterations = 1
   integer, parameter, public :: status_time_limit = 2
   integer, parameter, public :: status_stopped = 3             !! The user's callback asked for it.
   integer, parameter, public :: status_infeasible = 4
   integer, parameter, public :: status_unbounded = 5
   integer, parameter, public :: status_not_finite = 6          !! A shorter step may cure it.
   integer, parameter, public :: status_stalled = 7
   integer, parameter, public :: status_integration_failed = 8
   integer, parameter, public :: status_high_index = 9
   integer, parameter, public :: status_inconsistent = 10       !! No consistent algebraic values were found.
   integer, parameter, public :: status_chattering = 11
   integer, parameter, public :: status_singular = 12
   integer, parameter, public :: status_too_large = 13          !! A stated limit, or an allocation that failed.
   integer, parameter, public :: status_bad_argument = 14
   integer, parameter, public :: status_aborted = 15            !! The host has an exception waiting.
contains
   !> Whether to return at once, with no retry and no shorter step.
   elemental logical function must_unwind(status)
      integer, intent(in) :: status

      must_unwind = any(status == [status_time_limit, status_stopped, status_too_large, status_bad_argument, &
                                   status_aborted])
   end function must_unwind
end module dynowrap_status
