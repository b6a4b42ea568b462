!> Makes a point that was not reached by a Newton step fit to take one: inside its bounds, with slacks and multipliers.
!> A multiplier of zero marks a constraint that is new.
module dynowrap_recentring
   use dynowrap_barrier_problem, only: barrier_problem_t
   use dynowrap_kinds, only: wp
   use dynowrap_staged_constants, only: first_gap, inherited_share, kappa_1
   use dynowrap_staged_program, only: staged_program_t
   implicit none (type, external)
   private
   public :: centre_new_constraints, inherit_multipliers, is_pressed, push_inside
contains
   !> A new inequality that is broken will be active, like others of its row. Newton's steps would take several short
   !> ones only to raise its multiplier from that of the central path.
   pure subroutine inherit_multipliers(problem, program)
      type(barrier_problem_t), intent(inout) :: problem
      class(staged_program_t), intent(in) :: program
      real(wp) :: largest(program%n_rows)
      integer :: c

      associate (row => program%constraints%row, z => problem%multipliers, last => program%constraints%n_inequalities)
         if (.not. any(z(:last) == 0 .and. problem%point%g(:last) < 0)) return
         largest = 0
         do c = 1, last
            largest(row(c)) = max(largest(row(c)), z(c))
         end do
         do c = 1, last
            if (z(c) /= 0 .or. problem%point%g(c) >= -2*problem%loosening*problem%constraint_sizes(c)) cycle
            z(c) = inherited_share*largest(row(c))
         end do
      end associate
   end subroutine inherit_multipliers

   !> For each bound: whether it is passed, or is a new one that a state rests on.
   pure function is_pressed(problem, program)
      type(barrier_problem_t), intent(in) :: problem
      class(staged_program_t), intent(in) :: program
      logical :: is_pressed(program%constraints%n_bounds)

      associate (n => size(is_pressed))
         is_pressed = problem%point%g(:n) <= merge(2*problem%loosening*problem%constraint_sizes(:n), 0.0_wp, &
                                                   problem%multipliers(:n) == 0 .and. &
                                                   program%constraints%row(:n) <= program%n_state_variables)
      end associate
   end function is_pressed

   !> Move the entries that are on or past a bound, with their copies. A simulated state or a new node may well be.
   pure subroutine push_inside(problem, program, pressed)
      type(barrier_problem_t), intent(inout) :: problem
      class(staged_program_t), intent(in) :: program
      real(wp) :: margin
      logical, intent(in) :: pressed(:)
      integer :: c, k

      associate (bounds => program%constraints, stages => program%stages)
         do c = 1, bounds%n_bounds
            if (.not. pressed(c)) cycle
            margin = min(kappa_1, max(problem%gap(program), -problem%point%g(c)/problem%constraint_sizes(c)))
            margin = margin*min(problem%constraint_sizes(c), bounds%widths(c))
            margin = max(margin, spacing(bounds%limits(c)), problem%point%g(c))
            do k = bounds%node(c), program%nodes
               associate (i => bounds%columns(c))
                  if (k > bounds%node(c) .and. (i <= stages(k)%n_mapped .or. i > stages(k)%n_kept)) exit
                  problem%point%w(i, k) = bounds%limits(c) + bounds%slopes(c)*margin
               end associate
            end do
         end do
      end associate
   end subroutine push_inside

   !> Give each new inequality a slack, and the multiplier that puts it on the central path.
   pure subroutine centre_new_constraints(problem, program)
      type(barrier_problem_t), intent(inout) :: problem
      class(staged_program_t), intent(in) :: program
      real(wp) :: push
      integer :: c

      push = min(kappa_1, problem%gap(program))
      associate (constraints => program%constraints, g => problem%point%g, slacks => problem%point%slacks)
         slacks(:constraints%n_bounds) = g(:constraints%n_bounds)
         if (problem%restoring) then
            slacks(constraints%n_bounds + 1:constraints%n_inequalities) = problem%best_slacks(program, problem%point)
         end if
         slacks(constraints%n_inequalities + 1:) = 0
         do c = 1, constraints%n_inequalities
            if (slacks(c) == 0) slacks(c) = max(abs(g(c)), push*problem%constraint_sizes(c))
            if (problem%multipliers(c) /= 0) cycle
            problem%multipliers(c) = problem%mu/slacks(c)
            if (constraints%row(c) > program%n_lasting_variables) cycle
            ! A parameter or a free start has one barrier where a control has many, too weak for its first steps.
            if (constraints%columns(c) > program%stages(constraints%node(c))%n_kept) then
               problem%multipliers(c) = problem%gap(program)/first_gap*problem%cost_size()/slacks(c)
            end if
         end do
      end associate
   end subroutine centre_new_constraints
end module dynowrap_recentring
