!> One local solve: run the SQP, check what it found, mend what the checks show, and run it again.
module dynowrap_dyno_descent
   use dynowrap_description, only: constraint_path, outcome_t
   use dynowrap_dynamic_problem, only: plan_t
   use dynowrap_dyno_checks, only: check_adjoints, check_stationarity, find_invariants
   use dynowrap_dyno_probing, only: find_first_scales, rough_rtol
   use dynowrap_dyno_refinement, only: refine
   use dynowrap_dyno_scaling, only: rescale, sizes_shown, start_hessian
   use dynowrap_dyno_task, only: task_t
   use dynowrap_flow_settings, only: dyno_counters_t
   use dynowrap_grace, only: grace_monitor_t
   use dynowrap_kinds, only: wp, infinity, is_finite, not_a_number
   use dynowrap_memory, only: can_allocate
   use dynowrap_nonlinear_program, only: max_sqp_entries
   use dynowrap_paths, only: breach_t, check_paths, worst_t
   use dynowrap_sizes, only: pass_t, sizes_t
   use dynowrap_status, only: status_ok, status_aborted, status_infeasible, status_integration_failed, &
                              status_max_iterations, status_not_finite, status_stalled, status_stopped, &
                              status_time_limit, status_too_large, status_unbounded
   use dynowrap_verdict, only: agree, describe
   implicit none (type, external)
   private

   !> The remarks of `outcome_t%detail`.
   integer, parameter :: paths_unsettled = 1, held_by_huge_states = 2, too_unstable = 3, equality_between_sites = 4
   integer, parameter :: mended = -1  !! In place of a status: something was changed, and the SQP should go on.

   integer, parameter :: most_rounds = 40     !! Refinement gains a digit in two rounds or so.
   integer, parameter :: most_rescalings = 6  !! Sizes that still move then belong to a point that runs away.
   integer, parameter :: dense_copies = 3     !! Of the Hessian and the gradients, held outside the SQP.
   !> A row may err by this many times rtol, since errors add up over the steps, but not by more than the ceiling.
   real(wp), parameter :: error_growth = 30, allowance_ceiling = 1e-6_wp
   !> Times the allowance: for the gap between two integrations, and for the violation of the final answer.
   real(wp), parameter :: agreement = 3, feasibility = 10
   real(wp), parameter :: large_offset = 10  !! A cost so many times its variation loses digits in differences.
   real(wp), parameter :: plain_gap = 0.01_wp       !! Of a row's size: a violation at the guess that is surely real.
   real(wp), parameter :: gap_remainder = 1e-3_wp   !! What may be left of that, however large the states have grown.
   real(wp), parameter :: equality_remainder = 1e-3_wp  !! Of its size: what an equality path may keep between sites.

   type, extends(task_t), public :: descent_t
      type(plan_t) :: plan                !! The best point.
      logical :: began = .false.          !! Whether the guess could be integrated.
      logical :: is_conclusive = .false.  !! Whether a failure would recur from any other start.
      real(wp), private :: allowance = 0  !! The error in a row, relative to its size, that counts as none.
      integer, private :: rescalings = 0, detail = 0
      logical, private :: may_restart = .true.
      logical, allocatable, private :: equality(:), conflict(:)  !! For each of the user's rows,
      real(wp), allocatable, private :: gaps(:)                  !! as is its plain gap; infinite for none.
      real(wp), allocatable, private :: curvature(:), multipliers(:), not_finite_at(:)
      type(grace_monitor_t), private :: grace
   contains
      procedure :: run
   end type descent_t
contains
   !> Call `pose` first. The outcome's figures come from a tighter integration than the optimiser saw.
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
      self%core%counters = dyno_counters_t(iterations=iterations)
      call begin(self, status)
      if (status == mended) call iterate(self, last_iteration, status)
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
      call find_gaps(self, base)
      call find_first_scales(self, base)
      if (size(self%layout%unknowns) == 0) then
         call judge_fixed_plan(self, status)
         return
      end if
      call use_scales(self)
      if (abs(base%values(0)) > large_offset*self%sizes%cost) self%noisy = .true.
      call excuse_invariants(self)
      call distrust_adjoints(self, distrusted)
      status = mended
   end subroutine begin

   recursive subroutine iterate(self, last_iteration, status)
      class(descent_t), target, intent(inout) :: self
      integer, intent(in) :: last_iteration
      integer, intent(out) :: status
      integer :: round

      do round = 1, most_rounds
         call optimise(self, last_iteration, status)
         if (any(status == [status_max_iterations, status_unbounded])) return
         call review(self, status)
         if (status /= mended) return
      end do
      status = status_stalled
      self%detail = paths_unsettled
   end subroutine iterate

   recursive subroutine find_gaps(self, base)
      class(descent_t), intent(inout) :: self
      type(pass_t), intent(in) :: base
      type(sizes_t) :: shown

      self%gaps = merge(0.0_wp, self%problem%worst(base%values), self%problem%rows%kind == constraint_path)
      shown = self%sizes
      if (any(self%gaps > 0)) call sizes_shown(self, base, shown)
      where (.not. self%gaps > plain_gap*shown%rows) self%gaps = infinity
   end subroutine find_gaps

   recursive subroutine use_scales(self)
      class(descent_t), intent(inout) :: self
      real(wp) :: diagonal(size(self%layout%unknowns))

      self%variables = self%layout%variables()
      call start_hessian(self, self%plan, diagonal)
      self%curvature = min(diagonal, 1.0_wp/size(self%plan%lengths))
   end subroutine use_scales

   !> The gradients of invariants are noise, and as equalities they would block directions that are free.
   recursive subroutine excuse_invariants(self)
      class(descent_t), intent(inout) :: self
      logical :: kept(size(self%gaps))

      kept = self%equality .and. .not. is_finite(self%gaps)  ! Against a huge size even a plain gap looks closed.
      call find_invariants(self, self%layout%y_of(self%plan), self%allowance, kept)
      where (kept) self%problem%rows%leeway = agreement*self%allowance*self%sizes%rows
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

   recursive subroutine optimise(self, last_iteration, status)
      class(descent_t), target, intent(inout) :: self
      integer, intent(in) :: last_iteration
      integer, intent(out) :: status
      real(wp) :: y(size(self%layout%unknowns)), values(0:self%problem%n_constraints)
      integer :: k

      status = self%halt
      if (status /= status_ok) return
      call self%tune()
      self%core%settings = self%settings
      self%core%settings%max_iterations = last_iteration - self%core%counters%iterations
      y = self%layout%y_of(self%plan)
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
         call use_scales(self)
         status = mended
         return
      end if
      converged = any(status == [status_ok, status_stalled]) &
                  .and. all([0.0_wp, self%problem%excess(pass%values)] <= self%allowance*self%row_sizes())
      if (converged) call check_stationarity(self, self%core%outcome%x, self%multipliers, status == status_ok, &
                                             self%curvature, self%allowance, converged)
      if (converged) call review_between_sites(self, status)
      if (.not. converged) call recover(self, status)
   end subroutine review

   !> Blame the adjoints, or else go on once from a stall with a fresh Hessian and a tighter integration.
   recursive subroutine recover(self, status)
      class(descent_t), intent(inout) :: self
      integer, intent(inout) :: status
      logical :: changed

      call distrust_adjoints(self, changed)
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
      real(wp) :: worst(size(self%gaps))
      type(pass_t) :: pass
      logical :: changed

      call inspect(self, self%rtol, pass, worst, breaches, status)
      if (status /= status_ok) return
      call refine(self, pass, pack(breaches, .not. self%equality([breaches%site%index])), self%allowance, changed)
      if (.not. changed) call distrust_adjoints(self, changed)
      status = mended
      if (.not. changed) call confirm(self, pass, status)
      if (status /= status_ok) return
      worst = worst/self%sizes%rows
      self%conflict = worst > max(equality_remainder, feasibility*self%allowance)
      if (any(worst > feasibility*self%allowance .and. .not. self%equality)) then
         status = status_stalled
      else if (any(self%conflict)) then
         call refute(self, equality_between_sites, status)
      end if
   end subroutine review_between_sites

   !> Integrate the plan, and search its paths.
   recursive subroutine inspect(self, rtol, pass, worst, breaches, status)
      class(descent_t), target, intent(inout) :: self
      real(wp), value :: rtol
      type(pass_t), intent(out) :: pass
      real(wp), intent(out) :: worst(:)
      type(breach_t), allocatable, intent(out) :: breaches(:)
      integer, intent(out) :: status
      type(worst_t) :: found(size(worst))

      call self%integrate(self%plan, pass, rtol)
      status = pass%status
      if (status == status_ok) call check_paths(self%problem, self%forward, pass%plan, pass%values, &
                                                self%allowance*self%sizes%rows, self%monitor, found, breaches, status)
      call self%note(status)
      worst = found%excess
      self%not_finite_at = self%problem%instant%failed_point
   end subroutine inspect

   !> By a tighter integration. If the optimiser's own was too loose, tighten it.
   recursive subroutine confirm(self, pass, status)
      class(descent_t), intent(inout) :: self
      type(pass_t), intent(in) :: pass
      integer, intent(out) :: status
      type(pass_t) :: finer
      logical :: changed

      call self%integrate(self%plan, finer, self%finer_rtol())
      self%conflict = finer%status == status_ok .and. self%problem%worst(finer%values) &
                      + feasibility*self%finer_rtol()*self%sizes%rows > gap_remainder*self%gaps
      status = status_ok
      if (agree(self, pass, finer, agreement*self%allowance) .and. .not. any(self%conflict)) return
      call self%tighten(changed)
      if (changed .or. self%halt /= status_ok) then
         status = mended
      else if (any(self%conflict)) then
         call refute(self, held_by_huge_states, status)
      else
         self%detail = too_unstable
         status = status_integration_failed
      end if
   end subroutine confirm

   pure subroutine refute(self, detail, status)
      class(descent_t), intent(inout) :: self
      integer, intent(in) :: detail
      integer, intent(out) :: status

      self%detail = detail
      self%is_conclusive = .true.
      status = status_infeasible
   end subroutine refute

   recursive subroutine judge_fixed_plan(self, status)
      class(descent_t), target, intent(inout) :: self
      integer, intent(out) :: status
      type(breach_t), allocatable :: breaches(:)
      real(wp) :: worst(size(self%gaps))
      type(pass_t) :: pass

      call inspect(self, self%finer_rtol(), pass, worst, breaches, status)
      if (status /= status_ok) return
      self%conflict = worst > feasibility*self%allowance*self%sizes%rows
      if (any(self%conflict)) status = status_infeasible
   end subroutine judge_fixed_plan

   !> A failure of this last integration says more than the descent's own, unless that explains it.
   recursive subroutine conclude(self, status, outcome)
      class(descent_t), target, intent(inout) :: self
      integer, intent(in) :: status
      type(outcome_t), intent(out) :: outcome
      type(pass_t) :: pass
      logical :: interrupted

      interrupted = any(status == [status_time_limit, status_stopped])
      self%grace%host => self%monitor
      if (interrupted) self%monitor => self%grace
      self%halt = status_ok
      call self%integrate(self%plan, pass, merge(self%finer_rtol(), self%rtol, status == status_ok))
      call describe(self, pass, outcome)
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
