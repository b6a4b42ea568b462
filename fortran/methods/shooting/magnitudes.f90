!> A start for a guess that is off by many orders. Newton's steps cannot leave one that moves no constraint.
module dynowrap_shooting_magnitudes
   use dynowrap_first_iterate, only: begin
   use dynowrap_kinds, only: wp
   use dynowrap_monitor, only: monitor_t
   use dynowrap_shooting_attempt, only: attempt_t, settings_t
   use dynowrap_shooting_simulation, only: failure_t
   use dynowrap_shooting_starts, only: guess_t, start_t
   use dynowrap_status, only: status_ok
   use dynowrap_transcription, only: transcription_t
   implicit none (type, external)
   private
   public :: find_magnitudes

   real(wp), parameter :: factor = 100  !! Newton's steps come down from so far above in a few iterations.
   integer, parameter :: most_powers = 6, most_entries = 6  !! Each trial costs a simulation.
   real(wp), parameter :: mended_share = 0.5_wp
contains
   !> Scale one unknown of the start by the least power that mends much of some row. If none does, it has no table.
   subroutine find_magnitudes(program, guess, settings, monitor, start)
      type(transcription_t), intent(inout) :: program
      type(guess_t), intent(in) :: guess
      type(settings_t), intent(in) :: settings
      class(monitor_t), intent(inout) :: monitor
      type(start_t), intent(inout) :: start
      real(wp) :: table(size(start%table, 1), size(start%table, 2)), first(program%n_rows), found(program%n_rows)
      integer :: i, power, entries, status

      table = start%table
      entries = 0
      call find_misses(program, guess, settings, monitor, start, first, status)
      do i = 1, merge(program%n, 0, status == status_ok .and. any(first /= 0))
         associate (lower => program%lower(i, 1), upper => program%upper(i, 1))
            if (all(table(i, :) == 0) .or. factor*table(i, 1) < lower .or. factor*table(i, 1) > upper) cycle
            entries = entries + 1
            do power = 1, merge(most_powers, 0, entries <= most_entries .and. lower < upper)
               start%table(i, :) = min(max(table(i, :)*factor**power, lower), upper)
               call find_misses(program, guess, settings, monitor, start, found, status)
               if (status == status_ok .and. any(found*first < mended_share*first**2)) return
               start%table = table
               if (status /= status_ok .or. i > program%n_states &
                  .and. any(abs(found - first) > mended_share*abs(first))) exit
            end do
         end associate
      end do
      deallocate (start%table)
   end subroutine find_magnitudes

   !> For each row, the value of its most broken constraint; zero if none is.
   subroutine find_misses(program, guess, settings, monitor, start, misses, status)
      type(transcription_t), intent(inout) :: program
      type(guess_t), intent(in) :: guess
      type(settings_t), intent(in) :: settings
      class(monitor_t), intent(inout) :: monitor
      type(start_t), intent(in) :: start
      real(wp), intent(out) :: misses(:)
      integer, intent(out) :: status
      type(attempt_t) :: attempt
      type(failure_t) :: failure
      integer :: c

      misses = 0
      attempt%settings = settings
      call begin(attempt, program, guess, start, monitor, failure, status)
      if (status /= status_ok) return
      associate (g => attempt%optimiser%problem%point%g, constraints => program%constraints)
         do c = constraints%n_bounds + 1, constraints%n
            if (c <= constraints%n_inequalities .and. g(c) > 0) cycle
            if (abs(g(c)) > abs(misses(constraints%row(c)))) misses(constraints%row(c)) = g(c)
         end do
      end associate
   end subroutine find_misses
end module dynowrap_shooting_magnitudes
