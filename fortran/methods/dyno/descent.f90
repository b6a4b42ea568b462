!> One local solve: run the SQP, check what it found, mend what the checks or the judge show, and run it again.
module dynowrap_dyno_descent
   use dynowrap_description, only: constraint_path, outcome_t, no_objection, objects_to_integration, objects_to_row, &
                                   objects_to_states
   use dynowrap_dynamic_problem, only: plan_t
   use dynowrap_dyno_checks, only: check_adjoints, check_stationarity, find_invariants
   use dynowrap_dyno_probing, only: find_first_scales, rough_rtol
   use dynowrap_dyno_refinement, only: let_sites_ride, refine
   use dynowrap_dyno_scaling, only: rescale, start_hessian
   use dynowrap_dyno_remedies, only: cap_rows, find_gaps, find_open_gaps, foresee_keenness, sharpen
   use dynowrap_dyno_sides, only: sides_t
   use dynowrap_dyno_surroundings, only: look_around, settle_faint_groups
   use dynowrap_dyno_task, only: task_t
   use dynowrap_flow_settings, only: flow_counters_t
   use dynowrap_grace, only: grace_monitor_t
   use dynowrap_judge, only: judge, objection_t, standard_t
   use dynowrap_kinds, only: wp, infinity, is_finite, not_a_number
   use dynowrap_memory, only: can_allocate
   use dynowrap_nonlinear_program, only: max_sqp_entries
   use dynowrap_paths, only: breach_t, check_paths, worst_t
   use dynowrap_dyno_sizes, only: pass_t
   use dynowrap_status, only: status_ok, status_aborted, status_infeasible, &
                              status_max_iterations, status_not_finite, status_stalled, status_stopped, &
                              status_time_limit, status_too_large, status_unbounded, must_unwind
   use dynowrap_dyno_outcomes, only: describe, measure_violation
   implicit none (type, external)
   private

   !> The remarks of `outcome_t%detail`.
   integer, parameter :: paths_unsettled = 1, equality_between_sites = 2, held_by_huge_states = 3
   integer, parameter :: mended = -1  !! In place of a status: something was changed, and the SQP should go on.

   integer, parameter :: most_rounds = 40     !! Refinement gains a digit in two rounds or so.
   integer, parameter :: most_rescalings = 6  !! Sizes that still move then belong to a point that runs away.
   integer, parameter :: dense_copies = 3     !! Of the Hessian and the gradients, held outside the SQP.
   !> A row may err by this many times rtol, since errors add up over the steps, but not by more than the ceiling.
   real(wp), parameter :: error_growth = 30, allowance_ceiling = 1e-6_wp
   real(wp), parameter :: invariant_leeway = 3  !! Times the allowance.
   real(wp), parameter :: closer_joints = 1e4_wp  !! Where a lifted state has decayed, its joints need more digits.
   !> A plain breach that new sites do not bring below this share has slipped past them. After so many, sites ride.
   real(wp), parameter :: slip = 0.9_wp, plain_breach = 1e-3_wp
   integer, parameter :: most_slips = 1
   integer, parameter :: most_objections = 8  !! Enough for every remedy, and for sites to settle after each.
   real(wp), parameter :: large_offset = 10  !! A cost so many times its variation loses digits in differences.

   type, extends(task_t), public :: descent_t
      type(plan_t) :: plan                !! The best point.
      real(wp), allocatable :: first_scales(:)  !! Of the unknowns.
      logical :: began = .false.          !! Whether the guess could be integrated.
      logical :: is_conclusive = .false.  !! Whether a failure would recur from any other start.
      real(wp), private :: allowance = 0  !! The error in a row, relative to its size, that counts as none.
      integer, private :: rescalings = 0, objections = 0, detail = 0
      integer, private :: last_iteration = 0, slips = 0
      real(wp), private :: least_breach = infinity  !! Of the worst in each round so far, for rows of size one.
      logical, private :: may_restart = .true.
      logical, allocatable, private :: equality(:), conflict(:)  !! For each of the user's rows.
      type(outcome_t), allocatable, private :: verdict  !! The judge's, while it is of the present plan.
      real(wp), allocatable, private :: gaps(:), curvature(:), multipliers(:), not_finite_at(:)
      type(sides_t), private :: sides
      type(grace_monitor_t), private :: grace
   contains
      procedure :: run
   end type descent_t
contains
   !> Call `pose` first. Only the judge grants success.
   recursive subroutine run(self, iterations, last_iteration, outcome)
      class(descent_t), target, intent(inout) :: self
      integer, intent(inout) :: iterations  !! Of the whole solve.
      integer, intent(in) :: last_iteration
      type(outcome_t), intent(out) :: outcome
      integer :: status

      self%plan = self%layout%plan_with(self%layout%values_in(self%guess))
      self%allowance = max(self%options%tolerance, self%rtol, min(error_growth*self%rtol, allowance_ceiling))
      self%equality = self%problem%rows%lower == self%problem%rows%upper
      self%conflict = self%equality .and. .false.
      self%core%counters = flow_counters_t(iterations=iterations)
      self%last_iteration = last_iteration
      call begin(self, status)
      if (status == mended) call iterate(self, status)
      iterations = self%core%counters%iterations
      if (self%halt /= status_ok) status = self%halt
      outcome%status = status_aborted
      if (status /= status_aborted) call conclude(self, status, outcome)
   end subroutine run

   recursive subroutine begin(self, status)
      class(descent_t), target, intent(inout) :: self
      integer, intent(out) :: status
      type(pass_t) :: base
      logical :: distrusted

      call self%survey(self%plan, base, rough_rtol)
      status = base%status
      self%began = status == status_ok
      if (.not. self%began) return
      status = status_too_large
      associate (n => real(size(self%layout%unknowns), wp), &
                 slopes => real(size(self%layout%source), wp)*size(base%values))
         if (n > 0 .and. slopes > max_sqp_entries) return
         if (.not. can_allocate(dense_copies*n*(n + size(base%values)))) return
      end associate
      call find_gaps(self, base, self%gaps)
      call find_first_scales(self, base)
      self%first_scales = self%layout%unknowns%scale
      call foresee_keenness(self, base)
      status = mended
      if (size(self%layout%unknowns) == 0) return
      call use_scales(self)
      if (abs(base%values(0)) > large_offset*self%sizes%cost) self%noisy = .true.
      call excuse_invariants(self)
      call distrust_adjoints(self, distrusted)
   end subroutine begin

   recursive subroutine iterate(self, status)
      class(descent_t), target, intent(inout) :: self
      integer, intent(out) :: status
      integer :: round

      do round = 1, most_rounds
         if (allocated(self%verdict)) deallocate (self%verdict)
         if (size(self%layout%unknowns) == 0) then
            call review_between_sites(self, status)
         else
            call optimise(self, status)
            if (any(status == [status_max_iterations, status_unbounded])) return
            call review(self, status)
         end if
         if (status /= mended) return
      end do
      if (allocated(self%verdict)) deallocate (self%verdict)
      status = status_stalled
      self%detail = paths_unsettled
   end subroutine iterate

   recursive subroutine use_scales(self)
      class(descent_t), intent(inout) :: self
      real(wp) :: diagonal(size(self%layout%unknowns))

      self%variables = self%layout%variables()
      call self%sides%confine(self)
      call start_hessian(self, self%plan, diagonal)
      self%curvature = min(diagonal, 1.0_wp/size(self%plan%lengths))
   end subroutine use_scales

   !> The gradients of invariants are noise, and as equalities they would block directions that are free.
   recursive subroutine excuse_invariants(self)
      class(descent_t), intent(inout) :: self
      logical :: kept(size(self%equality))

      kept = self%equality .and. .not. is_finite(self%gaps)  ! Against a huge size even a plain gap looks closed.
      call find_invariants(self, self%layout%y_of(self%plan), self%allowance, kept)
      where (kept) self%problem%rows%leeway = invariant_leeway*self%allowance*self%sizes%rows
      if (any(kept)) call self%problem%tabulate(self%plan)
   end subroutine excuse_invariants

   !> If they prove wrong here, use differences from now on.
   recursive subroutine distrust_adjoints(self, changed)
      class(descent_t), intent(inout) :: self
      logical, intent(out) :: changed

      changed = .false.
      if (.not. self%settings%differences) call check_adjoints(self, self%layout%y_of(self%plan), changed)
      if (changed) self%settings%differences = .true.
      if (changed) call self%tighten()
   end subroutine distrust_adjoints

   recursive subroutine optimise(self, status)
      class(descent_t), target, intent(inout) :: self
      integer, intent(out) :: status
      real(wp) :: y(size(self%layout%unknowns)), values(0:self%problem%n_constraints)
      integer :: k

      status = self%halt
      if (status /= status_ok) return
      call self%tune_core()
      self%core%settings%max_iterations = self%last_iteration - self%core%counters%iterations
      y = min(max(self%layout%y_of(self%plan), self%variables%lower), self%variables%upper)
      self%multipliers = spread(0.0_wp, 1, self%problem%n_constraints)
      call self%core%optimise(self%problem, self%variables, y, self%plan, self%monitor, values, status, &
                              self%multipliers)
      call self%note(status)
      self%plan = self%layout%plan_at(y)
      if (allocated(self%core%outcome%hessian)) call move_alloc(self%core%outcome%hessian, self%core%hessian)
      self%conflict = .false.
      do k = 1, count(self%problem%subject <= size(self%conflict))
         if (self%core%conflicting(k)) self%conflict(self%problem%subject(k)) = .true.
      end do
      self%not_finite_at = self%problem%instant%failed_point
   end subroutine optimise

   recursive subroutine review(self, status)
      class(descent_t), target, intent(inout) :: self
      integer, intent(inout) :: status  !! The SQP's; then the ending, or `mended`.
      type(pass_t) :: pass
      logical :: changed, converged

      call self%integrate(self%plan, pass)
      if (pass%status /= status_ok) status = pass%status
      if (pass%status /= status_ok) return
      changed = .false.
      if (self%rescalings < most_rescalings) call rescale(self, pass, changed)
      if (changed) then
         self%rescalings = self%rescalings + 1
         call foresee_keenness(self, pass)
         call use_scales(self)
         status = mended
         return
      end if
      converged = any(status == [status_ok, status_stalled]) &
                  .and. all([0.0_wp, self%problem%excess(pass%values)] <= self%allowance*self%row_sizes())
      if (converged) call self%sides%choose(self, self%plan, self%multipliers, changed)
      if (changed) then
         call use_scales(self)
         status = mended
         return
      end if
      if (converged) call check_stationarity(self, self%core%outcome%x, self%multipliers, status == status_ok, &
                                             self%curvature, self%allowance, converged)
      if (converged) call review_between_sites(self, status)
      if (.not. converged) call recover(self, status)
   end subroutine review

   !> Blame the integration or the adjoints, or else go on once from a stall with a fresh Hessian and a tighter
   !> integration.
   recursive subroutine recover(self, status)
      class(descent_t), intent(inout) :: self
      integer, intent(inout) :: status
      logical :: changed

      call sharpen(self, self%plan, self%allowance, changed)
      if (changed) call use_scales(self)
      if (.not. changed) call distrust_adjoints(self, changed)
      if (.not. changed .and. self%may_restart .and. status /= status_infeasible) then
         changed = .true.
         self%may_restart = .false.
         call self%tighten()
         call use_scales(self)
      end if
      if (status == status_ok) status = status_stalled
      if (changed) status = mended
   end subroutine recover

   recursive subroutine review_between_sites(self, status)
      class(descent_t), target, intent(inout) :: self
      integer, intent(out) :: status
      type(breach_t), allocatable :: breaches(:)
      type(worst_t) :: worst(size(self%equality))
      type(pass_t) :: pass
      logical :: changed

      changed = .false.
      if (size(self%layout%unknowns) > 0) then
         call self%integrate(self%plan, pass)
         status = pass%status
         if (status == status_ok) call check_paths(self%problem, self%forward, pass%plan, pass%values, &
                                                   self%allowance*self%sizes%rows, self%monitor, worst, breaches, &
                                                         status)
         call self%note(status)
         self%not_finite_at = self%problem%instant%failed_point
         if (status /= status_ok) return
         call add_sites(self, pass, breaches, changed)
         if (.not. changed) call distrust_adjoints(self, changed)
         if (.not. changed) call find_open_gaps(self, pass, self%gaps, self%conflict)
         if (.not. changed .and. any(self%conflict)) call self%tighten(changed)
         if (.not. changed .and. any(self%conflict)) then
            self%detail = held_by_huge_states
            self%is_conclusive = .true.
            status = status_infeasible
            return
         end if
         if (.not. changed) call review_surroundings(self, changed)
      end if
      status = mended
      if (.not. changed) call submit(self, status)
   end subroutine review_between_sites

   !> Stationary is not optimal. The judge searches the paths of a plan whose faint groups have moved.
   recursive subroutine review_surroundings(self, changed)
      class(descent_t), target, intent(inout) :: self
      logical, intent(out) :: changed
      real(wp) :: effects(size(self%layout%groups))

      changed = .false.
      if (self%problem%description%running_cost == 0 .and. self%problem%description%final_cost == 0) return
      call look_around(self, self%plan, self%multipliers, self%allowance, effects, changed)
      if (changed) then
         call use_scales(self)
      else
         call settle_faint_groups(self, self%plan, self%multipliers, self%allowance, effects, self%last_iteration)
      end if
   end subroutine review_surroundings

   !> An equality has as many sites as the controls can meet.
   subroutine add_sites(self, pass, breaches, changed)
      class(descent_t), intent(inout) :: self
      type(pass_t), intent(in) :: pass
      type(breach_t), intent(in) :: breaches(:)
      logical, intent(out) :: changed
      type(breach_t), allocatable :: open(:)
      real(wp) :: worst

      allocate (open, source=pack(breaches, .not. self%equality([breaches%site%index])))
      worst = maxval([0.0_wp, open%excess/self%sizes%rows([open%site%index])])
      if (worst > max(slip*self%least_breach, plain_breach) .and. self%problem%description%grid%equal) then
         self%slips = self%slips + 1
      end if
      if (worst > 0) self%least_breach = min(self%least_breach, worst)
      changed = self%slips >= most_slips .and. any(self%core%depths([open%site%index]) == 0)
      if (changed) then
         call let_sites_ride(self, pass, open)
         call use_scales(self)
      else
         call refine(self, pass, open, self%allowance, changed)
      end if
   end subroutine add_sites

   !> The judge hears the very integration that the optimiser saw.
   recursive subroutine submit(self, status)
      class(descent_t), target, intent(inout) :: self
      integer, intent(out) :: status
      type(objection_t) :: objection
      type(pass_t) :: pass
      logical :: changed

      allocate (self%verdict)
      call self%integrate(self%plan, pass)
      call describe(self, pass, self%verdict)
      if (self%verdict%status == status_ok) then
         associate (given => self%options%accuracy)
            call judge(self%problem%description, self%start, &
                       standard_t(self%options%tolerance, self%rtol, merge(given%atol, 0.0_wp, given%atol > 0), &
                                  given%max_step), self%monitor, self%verdict, objection)
         end associate
      end if
      status = self%verdict%status
      call self%note(status)
      if (objection%kind == no_objection .or. must_unwind(status)) return
      self%objections = self%objections + 1
      changed = .false.
      if (self%objections <= most_objections) call mend(self, pass, objection, changed)
      if (changed) then
         status = mended
      else if (objection%kind == objects_to_row) then
         call refute(self, objection%row, status)
      end if
   end subroutine submit

   recursive subroutine mend(self, pass, objection, changed)
      class(descent_t), intent(inout) :: self
      type(pass_t), intent(in) :: pass
      type(objection_t), intent(in) :: objection
      logical, intent(out) :: changed
      logical :: capped, sharpened

      changed = .false.
      capped = .false.
      if (objection%kind == objects_to_row .and. size(self%layout%unknowns) > 0) then
         call cap_rows(self, objection%row_allowances, self%allowance, capped)
         call add_sites(self, pass, pack(objection%breaches, objection%breaches%excess &
                                         > objection%row_allowances([objection%breaches%site%index])), changed)
         call self%problem%tabulate(self%plan)
      end if
      call sharpen(self, self%plan, self%allowance, sharpened)
      if ((capped .or. sharpened) .and. size(self%layout%unknowns) > 0) call use_scales(self)
      changed = changed .or. capped .or. sharpened
      if (objection%kind == objects_to_states .and. any(self%problem%lifted) .and. &
          self%settings%tolerance > epsilon(1.0_wp)) then
         self%settings%tolerance = self%settings%tolerance/closer_joints
         changed = .true.
      end if
      if (.not. changed .and. objection%kind /= objects_to_integration) call self%tighten(changed)
   end subroutine mend

   !> A row that stays broken is infeasible if nothing can move, or if it is an equality that holds at its sites.
   pure subroutine refute(self, row, status)
      class(descent_t), intent(inout) :: self
      integer, intent(in) :: row
      integer, intent(inout) :: status

      if (size(self%layout%unknowns) > 0) then
         if (.not. (self%equality(row) .and. self%problem%rows(row)%kind == constraint_path)) return
         self%verdict%detail = equality_between_sites
      end if
      self%verdict%objection = no_objection
      self%is_conclusive = .true.
      status = status_infeasible
   end subroutine refute

   !> A failure of this last integration says more than the descent's own, unless that explains it.
   recursive subroutine conclude(self, status, outcome)
      class(descent_t), target, intent(inout) :: self
      integer, intent(in) :: status
      type(outcome_t), intent(out) :: outcome
      type(pass_t) :: pass
      logical :: interrupted

      interrupted = any(status == [status_time_limit, status_stopped])
      if (allocated(self%verdict) .and. .not. interrupted) then
         outcome = self%verdict
         outcome%status = status
         return
      end if
      self%grace%host => self%monitor
      if (interrupted) self%monitor => self%grace
      self%halt = status_ok
      call self%integrate(self%plan, pass)
      call describe(self, pass, outcome)
      if (outcome%status == status_ok) call measure_violation(self, pass, outcome%violation)
      if (self%halt == status_aborted) outcome%status = status_aborted
      if (outcome%status == status_aborted) return
      if (pass%status /= status_ok .and. .not. interrupted .and. status /= status_unbounded) return
      outcome%status = status
      outcome%detail = self%detail
      outcome%failed_at = not_a_number
      if (allocated(outcome%not_finite_at)) deallocate (outcome%not_finite_at)
      if (status == status_not_finite) call move_alloc(self%not_finite_at, outcome%not_finite_at)
      if (status == status_infeasible) outcome%conflict = self%conflict
   end subroutine conclude
end module dynowrap_dyno_descent
