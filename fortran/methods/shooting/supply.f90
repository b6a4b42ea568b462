!> Gives the program the bounds and the nodes that a step of the optimiser has shown it to lack.
module dynowrap_shooting_supply
   use dynowrap_interior_point, only: first_gap
   use dynowrap_kinds, only: wp
   use dynowrap_lane_steps, only: scheme_explicit
   use dynowrap_shooting_attempt, only: attempt_t
   use dynowrap_shooting_simulation, only: choose_scheme, many_steps, node_limit, stability_bound
   use dynowrap_status, only: status_integration_failed, status_ok
   use dynowrap_transcription, only: transcription_t
   implicit none (type, external)
   private
   public :: supply
contains
   subroutine supply(self, program, status)
      type(attempt_t), intent(inout) :: self
      type(transcription_t), intent(inout) :: program
      integer, intent(out) :: status
      real(wp) :: gap
      logical :: lacked_bounds

      status = status_integration_failed
      if (program%nodes + program%needs%n > node_limit(program)) return
      status = status_ok
      if (has_turned_stiff(program)) call choose_scheme(program, self%iterate, .true., status)
      if (status /= status_ok) return
      ! The barrier must be as wide as the errors that remain, or the steps that find the new bounds would jam.
      gap = min(self%optimiser%error, first_gap)
      if (program%constraints%n_inequalities > 0) gap = max(gap, self%optimiser%problem%gap(program))
      lacked_bounds = program%lacks_bounds
      call self%iterate%split(program%needs)
      call self%load(program, status)
      if (lacked_bounds) call self%optimiser%problem%set_gap(program, gap)
      if (status == status_ok) call self%optimiser%resume(program, .false., status)
   end subroutine supply

   !> Whether an explicit step was retaken in many parts, for the sake of stability.
   logical function has_turned_stiff(program)
      type(transcription_t), intent(inout) :: program
      integer :: k

      has_turned_stiff = .false.
      if (program%steps%scheme /= scheme_explicit) return
      do k = many_steps, program%needs%n
         associate (step => program%needs%steps(k))
            if (program%needs%steps(k - many_steps + 1) /= step) cycle
            has_turned_stiff = program%steps%stiffness(program%columns(:, step + 1)) > stability_bound*many_steps
            return
         end associate
      end do
   end function has_turned_stiff
end module dynowrap_shooting_supply
