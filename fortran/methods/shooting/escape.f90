!> A whole solve by multiple shooting: the first answer and, if that is flat somewhere, a look to either side.
module dynowrap_shooting_escape
   use dynowrap_monitor, only: monitor_t
   use dynowrap_multiple_shooting, only: result_t
   use dynowrap_shooting_attempt, only: settings_t
   use dynowrap_shooting_constants, only: second_start_iterations
   use dynowrap_shooting_continuation, only: going_on, kinked_shooting_t
   use dynowrap_shooting_starts, only: guess_t
   use dynowrap_status, only: must_unwind, status_ok, status_unbounded
   implicit none (type, external)
   private
   public :: solve_and_look_around

   integer, parameter :: kinked_start_iterations = 400  !! The rounding of kinks takes many solves.
contains
   recursive subroutine solve_and_look_around(self, guess, settings, monitor)
      class(kinked_shooting_t), target, intent(inout) :: self
      type(guess_t), intent(in) :: guess
      type(settings_t), intent(in) :: settings
      class(monitor_t), intent(inout) :: monitor
      type(result_t) :: first, best
      integer :: side, done

      call self%solve_with_kinks(guess, settings, monitor)
      if (self%result%status /= status_ok .or. .not. allocated(self%result%flats%up)) return
      if (size(self%result%flats%up) == 0) return
      first = self%result
      best = first
      do side = 1, 2
         done = self%result%iterations
         if (done >= settings%max_iterations .or. best%status /= status_ok) exit
         call self%solve_with_kinks(guess_t(first%table + merge(first%flats%up, first%flats%down, side == 1), &
                                            guess%sizes, guess%earlier(:, :0), .true., first%stiff), &
                                    going_on(settings, done, merge(kinked_start_iterations, second_start_iterations, &
                                                                   self%has_kinks)), monitor)
         if (must_unwind(self%result%status)) best%status = self%result%status
         if (all(self%result%status /= [status_ok, status_unbounded])) cycle
         if (self%result%cost < best%cost - settings%rtol*abs(best%cost)) best = self%result
      end do
      best%iterations = self%result%iterations
      self%result = best
   end subroutine solve_and_look_around
end module dynowrap_shooting_escape
