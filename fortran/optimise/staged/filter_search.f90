!> The backtracking line search and its corrections (sections 2.3 and 2.4 of the paper named in `constants.f90`).
module dynowrap_filter_search
   use dynowrap_barrier_problem, only: barrier_problem_t
   use dynowrap_filter, only: filter_t
   use dynowrap_kinds, only: wp
   use dynowrap_newton_step, only: direction_t, newton_step_t
   use dynowrap_staged_constants, only: escape_length, kappa_sigma, kappa_soc, least_central, least_gain, &
      longest_reach, max_corrections, max_halvings, most_left, phi_noise, rounding, tolerated_defect, wildest_bend
   use dynowrap_staged_program, only: point_t, staged_program_t
   use dynowrap_step_lengths, only: longest_step, reach, room_along
   implicit none (type, external)
   private

   type, public :: filter_search_t
      integer :: halvings = 0
      real(wp) :: length = 0     !! Of the step taken.
      real(wp) :: gain = 0       !! While restoring: the fall of the merit, over what the quadratic model foretold.
      logical :: met_not_finite = .false.
      type(filter_t) :: filter
      type(point_t), allocatable :: trial  !! After a step, the point that it left.
      type(direction_t), private :: direction, corrected
      real(wp), allocatable, private :: residuals(:)
   contains
      procedure, non_overridable :: prepare, search, escape_saddle, adopt_multipliers
   end type filter_search_t
contains
   subroutine prepare(self, problem, inequalities)
      class(filter_search_t), intent(out) :: self
      type(barrier_problem_t), intent(in) :: problem
      integer, intent(in) :: inequalities

      self%trial = problem%point
      self%residuals = problem%multipliers
      self%direction = direction_t(problem%point%w, self%residuals, problem%costates, self%residuals, self%residuals, &
                                   self%residuals(:inequalities))
      self%corrected = self%direction
   end subroutine prepare

   !> Move the iterate along the factored Newton step. If no length will do, the iterate stays.
   subroutine search(self, program, problem, newton, moved)
      class(filter_search_t), intent(inout) :: self
      class(staged_program_t), intent(inout) :: program
      type(barrier_problem_t), intent(inout) :: problem
      type(newton_step_t), intent(inout) :: newton
      logical, intent(out) :: moved
      real(wp) :: length
      integer :: halvings

      call problem%residuals(program, problem%point, self%residuals)
      self%direction%targets = problem%mu
      call newton%solve(program, problem, problem%point%defects, self%residuals, self%direction)
      call self%filter%start_search(problem%infeasibility(program, problem%point), &
                                    problem%merit(program, problem%point), &
                                    merit_slope(program, problem, self%residuals, self%direction))
      self%met_not_finite = .false.
      self%halvings = 0
      if (newton%delta_w == 0 .and. .not. problem%restoring) then
         call correct_complementarity(self, program, problem, newton, moved)
         if (moved .or. program%lacks_bounds) return
      end if
      length = room_along(program, problem, self%direction)
      do halvings = 0, max_halvings
         self%halvings = halvings
         call try_and_bend(self, program, problem, newton, length, moved)
         if (moved .or. program%lacks_bounds) return
         length = length/2
         if (halvings == 0) length = min(length, longest_reach/reach(program, problem, self%direction))
      end do
   end subroutine search

   !> Take the multipliers of the equalities from the factored step that leaves all residuals as they are.
   subroutine adopt_multipliers(self, program, problem, newton)
      class(filter_search_t), intent(inout) :: self
      class(staged_program_t), intent(in) :: program
      type(barrier_problem_t), intent(inout) :: problem
      type(newton_step_t), intent(inout) :: newton

      self%direction%targets = problem%mu
      call newton%solve(program, problem, 0*problem%point%defects, 0*self%residuals, self%direction)
      problem%costates = self%direction%costates
      associate (first => program%constraints%n_inequalities + 1)
         problem%multipliers(first:) = self%direction%multipliers(first:)
      end associate
   end subroutine adopt_multipliers

   !> Move the iterate a little way down the direction of least curvature, whatever the filter says.
   subroutine escape_saddle(self, program, problem, newton, moved)
      class(filter_search_t), intent(inout) :: self
      class(staged_program_t), intent(inout) :: program
      type(barrier_problem_t), intent(inout) :: problem
      type(newton_step_t), intent(inout) :: newton
      logical, intent(out) :: moved
      real(wp) :: length
      integer :: halvings

      associate (direction => self%direction, trial => self%trial)
         call newton%flattest_direction(program, problem, direction)
         call problem%residuals(program, problem%point, self%residuals)
         if (merit_slope(program, problem, self%residuals, direction) > 0) then
            direction%w = -direction%w
            direction%slacks = -direction%slacks
         end if
         length = min(escape_length, room_along(program, problem, direction)/2)
         do halvings = 0, max_halvings
            call place_trial(self, program, problem, direction, length, moved)
            if (moved) moved = problem%largest_defect(trial) <= escape_length
            if (moved .or. program%lacks_bounds) exit
            length = length/2
         end do
         if (moved) problem%point = trial
      end associate
      self%filter = filter_t()
   end subroutine escape_saddle

   !> Try a step that allows for the products of the changes in slacks and multipliers, like Mehrotra's corrector.
   !> Newton's step ignores them, and so runs into the boundary after each fall of mu.
   subroutine correct_complementarity(self, program, problem, newton, moved)
      type(filter_search_t), intent(inout) :: self
      class(staged_program_t), intent(inout) :: program
      type(barrier_problem_t), intent(inout) :: problem
      type(newton_step_t), intent(inout) :: newton
      logical, intent(out) :: moved
      real(wp) :: miss, least_miss, length
      real(wp) :: products(program%constraints%n_inequalities), kept(size(products))
      integer :: round
      logical :: usable

      moved = .false.
      call forecast(program, problem, self%direction, least_miss, products)
      do round = 1, max_corrections
         if (least_miss <= size(products)*problem%mu) exit
         kept = self%corrected%targets
         self%corrected%targets = problem%mu - products
         call newton%solve(program, problem, problem%point%defects, self%residuals, self%corrected)
         call forecast(program, problem, self%corrected, miss, products)
         if (miss > least_miss) then
            if (round == 1) return
            self%corrected%targets = kept
            call newton%solve(program, problem, problem%point%defects, self%residuals, self%corrected)
            exit
         end if
         least_miss = miss
      end do
      if (round == 1) return
      length = room_along(program, problem, self%corrected)
      call try(self, program, problem, self%corrected, length, length, usable, moved)
   end subroutine correct_complementarity

   !> How far the products slack*multiplier would be from mu after the longest step, and their second-order terms.
   pure subroutine forecast(program, problem, direction, miss, products)
      class(staged_program_t), intent(in) :: program
      type(barrier_problem_t), intent(in) :: problem
      type(direction_t), intent(in) :: direction
      real(wp), intent(out) :: miss, products(program%constraints%n_inequalities)
      real(wp) :: changes(size(products)), primal, dual

      associate (s => problem%point%slacks(:size(products)), z => problem%multipliers(:size(products)), &
                 ds => direction%slacks(:size(products)))
         changes = direction%multipliers(:size(products)) - z
         primal = longest_step(program, problem, s, ds)
         dual = longest_step(program, problem, z, changes)
         miss = sum(abs((s + primal*ds)*(z + dual*changes) - problem%mu))
         miss = miss + (1 - min(primal, dual))*sum(s*z)
         products = ds*changes
      end associate
   end subroutine forecast

   !> The derivative of phi along a direction.
   pure real(wp) function merit_slope(program, problem, residuals, direction) result(slope)
      class(staged_program_t), intent(in) :: program
      type(barrier_problem_t), intent(in) :: problem
      real(wp), intent(in) :: residuals(:)
      type(direction_t), intent(in) :: direction

      if (problem%restoring) then
         ! The step leaves each defect at its compliance times its costate.
         associate (defects => problem%point%defects)
            slope = sum(residuals*(direction%changes - &
               direction%slacks)/problem%constraint_sizes**2)/problem%elasticity &
                    + sum(defects*(direction%costates - defects/max(problem%compliances(program), tiny(slope))))
         end associate
      else
         slope = sum(program%derivatives(:program%n, program%n_states + 1, :)*direction%w(:program%n, :))
      end if
      associate (last => program%constraints%n_inequalities)
         slope = (slope - problem%mu*sum(direction%slacks(:last)/problem%point%slacks(:last)))/problem%cost_size()
      end associate
   end function merit_slope

   !> Take this step if the filter allows it. A corrected step is judged by the `nominal_length` of the plain one.
   subroutine try(self, program, problem, direction, length, nominal_length, usable, acceptable)
      type(filter_search_t), intent(inout) :: self
      class(staged_program_t), intent(inout) :: program
      type(barrier_problem_t), intent(inout) :: problem
      type(direction_t), intent(in) :: direction
      real(wp), intent(in) :: length, nominal_length
      logical, intent(out) :: usable  !! Whether the trial point has values.
      logical, intent(out) :: acceptable
      real(wp) :: theta

      call place_trial(self, program, problem, direction, length, usable)
      acceptable = usable
      if (.not. usable) return
      associate (trial => self%trial, filter => self%filter)
         if (problem%restoring) then
            self%gain = (problem%merit(program, trial) - filter%phi - phi_noise*(1 + abs(filter%phi))) &
                        /(min(filter%slope, -tiny(theta))*nominal_length*(1 - nominal_length/2))
            acceptable = self%gain > least_gain
         else
            theta = problem%infeasibility(program, trial)
            if (theta > tolerated_defect) then
               acceptable = problem%largest_defect(trial) <= max(tolerated_defect, &
                  problem%largest_defect(problem%point))
            end if
            if (acceptable) call filter%judge(nominal_length, theta, problem%merit(program, trial), acceptable)
         end if
      end associate
      if (acceptable) call program%screen()
      if (program%lacks_bounds) usable = .false.
      acceptable = acceptable .and. usable
      if (acceptable) call accept(self, program, problem, direction, length)
   end subroutine try

   subroutine place_trial(self, program, problem, direction, length, usable)
      type(filter_search_t), intent(inout) :: self
      class(staged_program_t), intent(inout) :: program
      type(barrier_problem_t), intent(in) :: problem
      type(direction_t), intent(in) :: direction
      real(wp), intent(in) :: length
      logical, intent(out) :: usable
      integer :: pass

      associate (trial => self%trial, bounds => program%constraints%n_bounds, &
                 last => program%constraints%n_inequalities)
         ! A relaxed state that passes its bound would do so after a step of any length, so then do without relaxing.
         do pass = 1, 2
            call move(size(trial%w), problem%point%w, length, direction%w, trial%w)
            call program%confine(problem%point, problem%scales%w, trial)
            usable = .not. program%lacks_bounds
            if (.not. usable) return
            call program%evaluate(trial, usable)
            if (pass == 2 .or. problem%restoring .or. .not. (usable .and. all(trial%g(:bounds) > 0))) exit
            call program%relax(trial, usable)
            if (all(trial%g(:bounds) > 0)) exit
         end do
         self%met_not_finite = self%met_not_finite .or. .not. usable
         usable = usable .and. all(trial%g(:bounds) > 0)
         if (.not. usable) return
         call move(size(trial%slacks), problem%point%slacks, length, direction%slacks, trial%slacks)
         trial%slacks(:bounds) = trial%g(:bounds)
         ! Raising a slack to its constraint's value lowers both the infeasibility and the merit.
         trial%slacks(bounds + 1:last) = max(trial%slacks(bounds + 1:last), trial%g(bounds + 1:last))
         if (problem%restoring) trial%slacks(bounds + 1:last) = problem%best_slacks(program, trial)
      end associate
   end subroutine place_trial

   pure subroutine move(n, from, length, along, to)
      integer, intent(in) :: n
      real(wp), intent(in) :: from(n), length, along(n)
      real(wp), intent(out) :: to(n)
      integer :: i

      !$omp simd
      do i = 1, n
         to(i) = from(i) + length*along(i)
      end do
   end subroutine move

   !> Try a length and, if that fails, bend the step so that it also removes what the curvature of the constraints left.
   !> Otherwise steps along a curved valley stay short however near the solution is: the Maratos effect.
   subroutine try_and_bend(self, program, problem, newton, length, moved)
      type(filter_search_t), intent(inout) :: self
      class(staged_program_t), intent(inout) :: program
      type(barrier_problem_t), intent(inout) :: problem
      type(newton_step_t), intent(inout) :: newton
      real(wp), intent(in) :: length
      logical, intent(out) :: moved
      real(wp), dimension(program%n_states, program%nodes - 1) :: defects, bent_defects
      real(wp), dimension(program%constraints%n) :: residuals, bent_rows
      real(wp) :: bend, most_bend, own_length
      integer :: correction
      logical :: usable

      call try(self, program, problem, self%direction, length, length, usable, moved)
      if (moved .or. .not. usable) return
      self%corrected = self%direction
      defects = problem%point%defects
      residuals = self%residuals
      most_bend = wildest_bend
      own_length = length
      do correction = 1, max_corrections
         ! By how much the trial point differs from what the plain step would give if all were linear.
         bent_defects = self%trial%defects - (1 - own_length)*problem%point%defects
         if (problem%restoring) then
            bent_defects = bent_defects - own_length*problem%compliances(program)*self%corrected%costates
         end if
         bent_rows = self%trial%g - problem%point%g - own_length*(self%corrected%changes + residuals - self%residuals)
         bent_rows(:program%constraints%n_bounds) = 0
         bend = problem%largest_miss(program, bent_defects, bent_rows)
         if (.not. (bend <= most_bend .and. bend > rounding/10)) return
         most_bend = kappa_soc*bend
         defects = defects + bent_defects/own_length
         residuals = residuals + bent_rows/own_length
         call newton%solve(program, problem, defects, residuals, self%corrected)
         own_length = min(length, room_along(program, problem, self%corrected))
         if (own_length < length/2) return
         ! A bend that leaps further than the step itself, and than a refused step may, is another step.
         if (own_length*reach(program, problem, self%corrected) > &
             max(longest_reach, length*reach(program, problem, self%direction))) return
         call try(self, program, problem, self%corrected, own_length, length, usable, moved)
         if (moved .or. .not. usable) return
      end do
   end subroutine try_and_bend

   !> Make the trial point the iterate. The inequalities' multipliers have a step length of their own.
   subroutine accept(self, program, problem, direction, length)
      type(filter_search_t), intent(inout) :: self
      class(staged_program_t), intent(in) :: program
      type(barrier_problem_t), intent(inout) :: problem
      type(direction_t), intent(in) :: direction
      real(wp), intent(in) :: length
      type(point_t), allocatable :: left_behind
      real(wp) :: changes(program%constraints%n), central
      integer :: c

      self%length = length
      call move_alloc(problem%point, left_behind)
      call move_alloc(self%trial, problem%point)
      call move_alloc(left_behind, self%trial)
      problem%costates = problem%costates + length*(direction%costates - problem%costates)
      associate (z => problem%multipliers, last => program%constraints%n_inequalities)
         changes = direction%multipliers - z
         z(last + 1:) = z(last + 1:) + length*changes(last + 1:)
         if (problem%restoring) then  ! Its slacks may leap, so each multiplier must follow on its own.
            z(:last) = max(direction%multipliers(:last), most_left*z(:last), &
                           least_central*problem%mu/problem%point%slacks(:last))
         else
            z(:last) = z(:last) + longest_step(program, problem, z(:last), changes)*changes(:last)
         end if
         ! The primal-dual Hessian must not drift arbitrarily far from the barrier's own.
         do c = 1, last
            central = problem%mu/problem%point%slacks(c)
            z(c) = min(max(z(c), central*(1/kappa_sigma)), central*kappa_sigma)
         end do
      end associate
   end subroutine accept
end module dynowrap_filter_search
