!> The backtracking line search and its corrections (sections 2.3 and 2.4 of the paper named in `constants.f90`).
module dynowrap_filter_search
   use dynowrap_barrier_problem, only: barrier_problem_t
   use dynowrap_filter, only: filter_t
   use dynowrap_kinds, only: wp
   use dynowrap_newton_step, only: direction_t, newton_step_t
   use dynowrap_staged_constants, only: escape_length, kappa_sigma, kappa_soc, least_left, longest_reach, &
                                        max_corrections, max_halvings, most_left, tolerated_defect
   use dynowrap_staged_program, only: point_t, staged_program_t
   implicit none (type, external)
   private

   type, public :: filter_search_t
      integer :: halvings = 0
      real(wp) :: length = 0     !! Of the step taken.
      logical :: met_not_finite = .false.
      type(filter_t) :: filter
      type(point_t), allocatable :: trial  !! After a step, the point that it left.
      type(direction_t), private :: direction, corrected
      real(wp), allocatable, private :: residuals(:)
   contains
      procedure, non_overridable :: prepare, search, escape_saddle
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
      real(wp) :: length, infeasibility
      integer :: halvings

      call problem%residuals(program, problem%point, self%residuals)
      self%direction%targets = problem%mu
      call newton%solve(program, problem, problem%point%defects, self%residuals, self%direction)
      call self%filter%start_search(problem%infeasibility(program, problem%point, .not. problem%restoring), &
                                    problem%merit(program, problem%point), &
                                    merit_slope(program, problem, self%residuals, self%direction))
      self%met_not_finite = .false.
      self%halvings = 0
      if (newton%delta_w == 0) then
         call correct_complementarity(self, program, problem, newton, moved)
         if (moved) return
      end if
      length = longest_step(program, problem, problem%point%slacks, self%direction%slacks)
      do halvings = 0, max_halvings
         self%halvings = halvings
         call try(self, program, problem, self%direction, length, length, infeasibility, moved)
         if (moved) return
         ! If the full step raised the infeasibility, the constraints' curvature is to blame.
         if (halvings == 0 .and. infeasibility >= self%filter%theta .and. infeasibility < huge(length)) then
            call correct_second_order(self, program, problem, newton, length, infeasibility, moved)
            if (moved) return
         end if
         length = length/2
         if (halvings == 0) length = min(length, longest_reach/reach(program, problem, self%direction))
      end do
   end subroutine search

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
         length = min(escape_length, longest_step(program, problem, problem%point%slacks, direction%slacks)/2)
         do halvings = 0, max_halvings
            call place_trial(self, program, problem, direction, length, moved)
            if (moved) moved = problem%largest_defect(trial) <= escape_length
            if (moved) exit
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
      real(wp) :: miss, least_miss, length, infeasibility
      real(wp) :: products(program%constraints%n_inequalities), kept(size(products))
      integer :: round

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
      length = longest_step(program, problem, problem%point%slacks, self%corrected%slacks)
      call try(self, program, problem, self%corrected, length, length, infeasibility, moved)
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
         slope = sum(residuals*(direction%changes - direction%slacks)/problem%constraint_sizes**2)/problem%elasticity
      else
         slope = sum(program%derivatives(:program%n, program%n_states + 1, :)*direction%w(:program%n, :))
      end if
      associate (last => program%constraints%n_inequalities)
         slope = (slope - problem%mu*sum(direction%slacks(:last)/problem%point%slacks(:last)))/problem%cost_size()
      end associate
   end function merit_slope

   !> The fraction-to-the-boundary rule, for slacks or multipliers.
   pure real(wp) function longest_step(program, problem, values, changes) result(length)
      class(staged_program_t), intent(in) :: program
      type(barrier_problem_t), intent(in) :: problem
      real(wp), intent(in) :: values(:), changes(:)
      real(wp) :: fraction
      integer :: c

      fraction = 1 - max(min(most_left, problem%gap(program)), least_left)
      length = 1
      do c = 1, program%constraints%n_inequalities
         if (length*changes(c) < -fraction*values(c)) length = -fraction*values(c)/changes(c)
      end do
   end function longest_step

   !> Take this step if the filter allows it. A corrected step is judged by the `nominal_length` of the plain one.
   subroutine try(self, program, problem, direction, length, nominal_length, infeasibility, acceptable)
      type(filter_search_t), intent(inout) :: self
      class(staged_program_t), intent(inout) :: program
      type(barrier_problem_t), intent(inout) :: problem
      type(direction_t), intent(in) :: direction
      real(wp), intent(in) :: length, nominal_length
      real(wp), intent(out) :: infeasibility  !! Huge if the trial point is of no use.
      logical, intent(out) :: acceptable

      infeasibility = huge(infeasibility)
      call place_trial(self, program, problem, direction, length, acceptable)
      if (.not. acceptable) return
      associate (trial => self%trial)
         infeasibility = problem%infeasibility(program, trial, .not. problem%restoring)
         if (infeasibility > tolerated_defect) then
            acceptable = problem%largest_defect(trial) <= max(tolerated_defect, problem%largest_defect(problem%point))
            if (.not. acceptable) return
         end if
         call self%filter%judge(nominal_length, infeasibility, problem%merit(program, trial), acceptable)
      end associate
      if (acceptable) call accept(self, program, problem, direction, length)
   end subroutine try

   subroutine place_trial(self, program, problem, direction, length, usable)
      type(filter_search_t), intent(inout) :: self
      class(staged_program_t), intent(inout) :: program
      type(barrier_problem_t), intent(in) :: problem
      type(direction_t), intent(in) :: direction
      real(wp), intent(in) :: length
      logical, intent(out) :: usable
      logical :: inside

      associate (trial => self%trial, bounds => program%constraints%n_bounds, &
                 last => program%constraints%n_inequalities)
         call move(size(trial%w), problem%point%w, length, direction%w, trial%w)
         call program%evaluate(trial, usable)
         inside = all(trial%g(:bounds) > 0)
         if (usable) call program%relax(trial, usable)
         ! A relaxed state that passes its bound would do so after a step of any length, so do without relaxing.
         if (inside .and. any(trial%g(:bounds) <= 0)) then
            call move(size(trial%w), problem%point%w, length, direction%w, trial%w)
            call program%evaluate(trial, usable)
         end if
         self%met_not_finite = self%met_not_finite .or. .not. usable
         usable = usable .and. all(trial%g(:bounds) > 0)
         if (.not. usable) return
         call move(size(trial%slacks), problem%point%slacks, length, direction%slacks, trial%slacks)
         trial%slacks(:bounds) = trial%g(:bounds)
         ! Raising a slack to its constraint's value lowers both the infeasibility and the merit.
         trial%slacks(bounds + 1:last) = max(trial%slacks(bounds + 1:last), trial%g(bounds + 1:last))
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

   !> Bend the step so that it also removes what the curvature of the constraints left at the trial point.
   !> Otherwise full steps may be refused however near the solution is: the Maratos effect.
   subroutine correct_second_order(self, program, problem, newton, first_length, first_infeasibility, moved)
      type(filter_search_t), intent(inout) :: self
      class(staged_program_t), intent(inout) :: program
      type(barrier_problem_t), intent(inout) :: problem
      type(newton_step_t), intent(inout) :: newton
      real(wp), intent(in) :: first_length, first_infeasibility
      logical, intent(out) :: moved
      real(wp) :: defects(program%n_states, program%nodes - 1)
      real(wp) :: residuals(program%constraints%n), left(program%constraints%n)
      real(wp) :: length, previous, infeasibility
      integer :: correction

      self%corrected%targets = problem%mu
      defects = problem%point%defects
      residuals = self%residuals
      length = first_length
      previous = first_infeasibility
      do correction = 1, max_corrections
         defects = length*defects + self%trial%defects
         if (.not. problem%restoring) then
            call problem%residuals(program, self%trial, left)
            residuals = length*residuals + left
         end if
         call newton%solve(program, problem, defects, residuals, self%corrected)
         length = longest_step(program, problem, problem%point%slacks, self%corrected%slacks)
         call try(self, program, problem, self%corrected, length, first_length, infeasibility, moved)
         if (moved .or. infeasibility > kappa_soc*previous) return
         previous = infeasibility
      end do
   end subroutine correct_second_order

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
         z(:last) = z(:last) + longest_step(program, problem, z, changes)*changes(:last)
         ! The primal-dual Hessian must not drift arbitrarily far from the barrier's own.
         do c = 1, last
            central = problem%mu/problem%point%slacks(c)
            z(c) = min(max(z(c), central*(1/kappa_sigma)), central*kappa_sigma)
         end do
      end associate
   end subroutine accept
end module dynowrap_filter_search
