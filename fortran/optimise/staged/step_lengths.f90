!> How far a step may go.
module dynowrap_step_lengths
   use dynowrap_barrier_problem, only: barrier_problem_t
   use dynowrap_kinds, only: wp
   use dynowrap_newton_step, only: direction_t
   use dynowrap_staged_constants, only: blocked_left, duration_kept, least_left, most_left
   use dynowrap_staged_program, only: staged_program_t
   implicit none (type, external)
   private
   public :: longest_step, reach, room_along
contains
   !> The fraction-to-the-boundary rule, for slacks or multipliers.
   pure real(wp) function longest_step(program, problem, values, changes) result(length)
      class(staged_program_t), intent(in) :: program
      type(barrier_problem_t), intent(in) :: problem
      real(wp), intent(in) :: values(:), changes(:)
      real(wp) :: left
      integer :: c

      length = 2
      do c = 1, size(values)
         if (length*changes(c) < -values(c)) length = -values(c)/changes(c)
      end do
      left = max(min(most_left, problem%gap(program)), least_left, blocked_left*(1 - length))
      length = min((1 - left)*length, 1.0_wp)
   end function longest_step

   !> While restoring, the slacks of inequalities other than bounds simply follow them.
   pure real(wp) function room_along(program, problem, direction) result(length)
      class(staged_program_t), intent(in) :: program
      type(barrier_problem_t), intent(in) :: problem
      type(direction_t), intent(in) :: direction
      integer :: last

      last = merge(program%constraints%n_bounds, program%constraints%n_inequalities, problem%restoring)
      length = longest_step(program, problem, problem%point%slacks(:last), direction%slacks)
      if (program%duration_entry == 0) return
      associate (most => (1 - duration_kept)*problem%point%w(program%duration_entry, 1), &
                 fall => -direction%w(program%duration_entry, 1))
         if (length*fall > most) length = most/fall
      end associate
   end function room_along

   !> The largest relative change of a parameter or a control.
   pure real(wp) function reach(program, problem, direction)
      class(staged_program_t), intent(in) :: program
      type(barrier_problem_t), intent(in) :: problem
      type(direction_t), intent(in) :: direction
      integer :: k, i

      reach = sqrt(tiny(reach))
      do k = 1, program%nodes
         do i = 1, program%stages(k)%n
            if (program%variables(i, k) <= program%n_state_variables) cycle
            reach = max(reach, abs(direction%w(i, k))/problem%scales%w(program%variables(i, k)))
         end do
      end do
   end function reach
end module dynowrap_step_lengths
