!> The filter line search with second-order corrections, after Waechter and Biegler (2006).
module dynowrap_filter_search
   use dynowrap_barrier_problem, only: barrier_problem_t
   use dynowrap_kinds, only: wp
   use dynowrap_newton_step, only: direction_t, newton_step_t
   use dynowrap_staged_program, only: point_t, staged_program_t
   implicit none (type, external)
   private

   integer, parameter :: max_entries = 64, max_corrections = 3, max_halvings = 20
   real(wp), parameter :: margin = 1.0e-5_wp, armijo = 1.0e-8_wp, nearly_feasible = 1.0e-4_wp
   !> Far from its own dynamics a model may be anything, so no step may open a larger defect than this.
   real(wp), parameter :: tolerated_defect = 0.2_wp, least_ceiling = 3
   !> A refused step shows that the model bends, and an angle must not then leap by several turns.
   real(wp), parameter :: longest_reach = 2
   real(wp), parameter :: slide_length = 0.1_wp
   real(wp), parameter :: rounding = 1.0e-14_wp
   !> How far a multiplier may stray from mu/slack.
   real(wp), parameter :: multiplier_band = 1.0e10_wp

   type, public :: filter_search_t
      integer :: halvings = 0
      real(wp) :: length = 0     !! Of the step taken.
      logical :: met_not_finite = .false.
      integer, private :: entries = 0
      real(wp), private :: filter(2, max_entries) = 0
      real(wp), private :: infeasibility = 0, merit = 0, slope = 0, ceiling = 0
      type(point_t), allocatable, private :: trial
      type(direction_t), private :: direction, corrected
      real(wp), allocatable, private :: residuals(:)
   contains
      procedure, non_overridable :: prepare, forget, search, slide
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

   !> Empty the filter, as the merit's meaning has changed.
   pure subroutine forget(self)
      class(filter_search_t), intent(inout) :: self

      self%entries = 0
      self%ceiling = 0
   end subroutine forget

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
      self%infeasibility = problem%infeasibility(program, problem%point, .not. problem%restoring)
      self%merit = problem%merit(program, problem%point)
      self%slope = merit_slope(program, problem, self%residuals, self%direction)
      if (self%ceiling == 0) self%ceiling = max(least_ceiling, 2*self%infeasibility)
      self%met_not_finite = .false.
      self%halvings = 0
      if (newton%shift == 0) then
         call centre(self, program, problem, newton, moved)
         if (moved) return
      end if
      length = longest_step(program, problem, problem%point%slacks, self%direction%slacks)
      do halvings = 0, max_halvings
         self%halvings = halvings
         call try(self, program, problem, self%direction, length, length, infeasibility, moved)
         if (moved) call accept(self, program, problem, self%direction, length)
         if (moved) return
         if (halvings == 0 .and. infeasibility >= self%infeasibility .and. infeasibility < huge(length)) then
            call correct(self, program, problem, newton, length, infeasibility, moved)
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
      integer :: i

      reach = tiny(reach)**0.5_wp
      do i = program%n_states + 1, program%n
         reach = max(reach, maxval(abs(direction%w(i, :)))/problem%scales%w(i))
      end do
   end function reach

   !> Move the iterate a little way down the direction of least curvature, whatever the filter says.
   subroutine slide(self, program, problem, newton, moved)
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
         length = min(slide_length, longest_step(program, problem, problem%point%slacks, direction%slacks)/2)
         do halvings = 0, max_halvings
            call place_trial(self, program, problem, direction, length, moved)
            if (moved) moved = problem%largest_defect(trial) <= slide_length
            if (moved) exit
            length = length/2
         end do
         if (moved) problem%point = trial
      end associate
      call self%forget()
   end subroutine slide

   !> Try a step that allows for the products of the changes in slacks and multipliers, like Mehrotra's corrector.
   subroutine centre(self, program, problem, newton, moved)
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
      if (moved) call accept(self, program, problem, self%corrected, length)
   end subroutine centre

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

      fraction = 1 - max(min(0.01_wp, problem%gap(program)), 1.0e-6_wp)
      length = 1
      do c = 1, program%constraints%n_inequalities
         if (length*changes(c) < -fraction*values(c)) length = -fraction*values(c)/changes(c)
      end do
   end function longest_step

   subroutine try(self, program, problem, direction, length, nominal_length, infeasibility, acceptable)
      type(filter_search_t), intent(inout) :: self
      class(staged_program_t), intent(inout) :: program
      type(barrier_problem_t), intent(in) :: problem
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
         call judge(self, nominal_length, infeasibility, problem%merit(program, trial), acceptable)
      end associate
   end subroutine try

   subroutine place_trial(self, program, problem, direction, length, usable)
      type(filter_search_t), intent(inout) :: self
      class(staged_program_t), intent(inout) :: program
      type(barrier_problem_t), intent(in) :: problem
      type(direction_t), intent(in) :: direction
      real(wp), intent(in) :: length
      logical, intent(out) :: usable

      associate (trial => self%trial, bounds => program%constraints%n_bounds, &
                 last => program%constraints%n_inequalities)
         call move(size(trial%w), problem%point%w, length, direction%w, trial%w)
         usable = .true.
         call program%evaluate(trial, usable)
         if (usable) call program%relax(trial, usable)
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

   !> Whether the filter takes a trial point; it remembers the iterate when it should.
   pure subroutine judge(self, length, infeasibility, merit, acceptable)
      type(filter_search_t), intent(inout) :: self
      real(wp), intent(in) :: length, infeasibility, merit
      logical, intent(out) :: acceptable
      real(wp) :: noise, credited
      logical :: seeks_descent

      noise = 100*rounding*(1 + abs(self%merit))
      credited = merit - noise
      ! Near the end, rounding hides any progress.
      acceptable = abs(self%slope) <= noise .and. credited <= self%merit .and. infeasibility <= 1.0e4_wp*rounding
      if (acceptable .or. .not. (infeasibility <= self%ceiling .and. merit <= huge(merit))) return
      if (any(infeasibility >= self%filter(1, :self%entries) .and. credited >= self%filter(2, :self%entries))) return
      seeks_descent = self%slope < 0
      if (seeks_descent) seeks_descent = length*(-self%slope)**2.3_wp > self%infeasibility**1.1_wp
      acceptable = seeks_descent .and. credited <= self%merit + armijo*length*self%slope
      if (acceptable .or. (seeks_descent .and. self%infeasibility <= nearly_feasible)) return
      acceptable = infeasibility < (1 - margin)*self%infeasibility .or. credited <= self%merit &
                   - margin*self%infeasibility
      if (.not. acceptable) return
      if (self%entries == max_entries) self%filter = eoshift(self%filter, 1, dim=2)
      self%entries = min(self%entries + 1, max_entries)
      self%filter(:, self%entries) = [(1 - margin)*self%infeasibility, self%merit - margin*self%infeasibility]
   end subroutine judge

   !> Bend the step so that it also removes what the curvature of the constraints left at the trial point.
   subroutine correct(self, program, problem, newton, first_length, first_infeasibility, moved)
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
         if (moved) call accept(self, program, problem, self%corrected, length)
         if (moved .or. infeasibility > 0.99_wp*previous) return
         previous = infeasibility
      end do
   end subroutine correct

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
         do c = 1, last
            central = problem%mu/problem%point%slacks(c)
            z(c) = min(max(z(c), central*(1/multiplier_band)), central*multiplier_band)
         end do
      end associate
   end subroutine accept
end module dynowrap_filter_search
