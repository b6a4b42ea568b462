!> The one judge. Engines propose an answer; this decides whether it is a success, and what its cost and violation are.
!>
!> It shares no mesh, scale or tolerance with them: it integrates the answer's controls on the flow, and measures what
!> it finds by the rule of `dynowrap_allowances`.
module dynowrap_judge
   use dynowrap_allowances, only: allowances_t
   use dynowrap_control_limits, only: check_controls
   use dynowrap_description, only: description_t, outcome_t, start_t, no_objection, objects_to_cost, &
                                   objects_to_integration, objects_to_limit, objects_to_row, objects_to_states
   use dynowrap_hearing, only: hearing_t
   use dynowrap_kinds, only: wp, infinity, is_finite, not_a_number
   use dynowrap_monitor, only: monitor_t
   use dynowrap_paths, only: breach_t, check_paths, worst_t
   use dynowrap_sites, only: on_rate
   use dynowrap_status, only: status_ok, status_integration_failed, status_not_finite, status_stalled, must_unwind
   implicit none (type, external)
   private
   public :: judge, least_rtol

   real(wp), parameter :: usual_accuracy = 1e-5_wp  !! What success certifies, unless the user asks for less.
   real(wp), parameter :: leniency = 10             !! Times a looser tolerance of the user's: errors add up over steps.
   !> The first hearing is this much tighter than the engine, and at least as tight as the second figure, at which the
   !> error of BDF stays well within the accuracy. A second hearing is tighter again, down to where rounding takes over.
   real(wp), parameter :: first_lead = 10, loosest_rtol = 1e-8_wp, second_lead = 1000, tightest_rtol = 2e-13_wp
   real(wp), parameter :: cost_lead = 10  !! Further, for an optimum: its cost must hold to `rtol`, even after BDF.
   !> Of the accuracy: the estimated error with which the first hearing may cross a short interval in one cheap step.
   !> The estimate is that of the dense output; the step's end is an order better.
   real(wp), parameter :: shortcut_share = 0.01_wp
   !> A model that magnifies the sum of the pieces' gaps so much is unstable. Less is for the engine to make up for.
   real(wp), parameter :: instability = 100
   !> A state this far below its size before and after has decayed and come back.
   real(wp), parameter :: trough = 1e-3_wp

   !> What the user asked for, or the engine's defaults. An `atol` of 0 follows the states.
   type, public :: standard_t
      real(wp) :: tol = 0, rtol = 0, atol = 0
      real(wp) :: max_step = huge(1.0_wp)
      logical :: is_binding = .true.  !! False in a simulation, where broken constraints only show in the violation.
   end type standard_t

   !> What an engine needs to know to mend its answer.
   type, public :: objection_t
      integer :: kind = no_objection
      real(wp) :: ratio = 0  !! How many allowances the worst fault amounts to.
      real(wp) :: time = 0   !! Where it lies; for states, the end of the first piece that is off.
      integer :: row = 0
      ! The rest is there after any objection but one to the integration.
      real(wp), allocatable :: steps(:)             !! The ends of the judge's steps, which resolve all that it saw.
      real(wp), allocatable :: states(:, :)         !! Its states there.
      real(wp), allocatable :: gaps(:)              !! For states: of the piece that ends at each anchor, in allowances.
      real(wp), allocatable :: state_allowances(:)
      real(wp), allocatable :: row_allowances(:)    !! Infinite for a row that keeps its limits.
      type(breach_t), allocatable :: breaches(:)    !! The peaks by which paths pass their limits.
   end type objection_t

   type :: trial_t
      type(hearing_t) :: hearing
      type(allowances_t) :: allowances
      type(objection_t) :: objection
      real(wp) :: violation = not_a_number
      logical :: is_binding = .true.
      integer :: status = status_ok  !! Only such as must unwind.
   end type trial_t
contains
   !> Call with an answer that its engine takes for converged. Its status, cost and violation become the judge's.
   !>
   !> `anchors` are columns (t, x) at which the answer's states are as accurate as on the grid, from the start to the
   !> end. Without them, an unstable model is replayed from each grid point.
   recursive subroutine judge(description, start, standard, monitor, answer, objection, anchors)
      type(description_t), target, intent(in) :: description
      type(start_t), intent(in) :: start
      type(standard_t), intent(in) :: standard
      class(monitor_t), target, intent(inout) :: monitor
      type(outcome_t), intent(inout) :: answer
      type(objection_t), intent(out) :: objection
      real(wp), intent(in), optional :: anchors(:, :)
      type(trial_t), target :: trial
      real(wp) :: rtol

      trial%allowances = allowances_t(max(usual_accuracy, leniency*max(standard%tol, standard%rtol)), &
                                      leniency**2*standard%atol)
      call trial%hearing%prepare(description, start, answer, standard%atol/first_lead, standard%max_step, monitor)
      trial%is_binding = standard%is_binding
      associate (least => least_rtol(answer%grid))
         rtol = standard%rtol/first_lead/merge(cost_lead, 1.0_wp, standard%is_binding)
         rtol = max(min(rtol, loosest_rtol*trial%allowances%accuracy/usual_accuracy), least)
         trial%hearing%settings%shortcut = min(shortcut_share*trial%allowances%accuracy/rtol, first_lead)
         call hear(trial, start, answer, rtol, .false., anchors)
         trial%hearing%settings%shortcut = 0
         if (trial%status == status_ok) then
            if (trial%objection%kind /= no_objection .or. trial%hearing%needs_keenness() &
                .or. trial%hearing%was_overrated()) then
               if (trial%objection%kind /= no_objection) rtol = max(rtol/second_lead, least)
               call hear(trial, start, answer, rtol, .true., anchors)
            end if
         end if
      end associate
      call pronounce(trial, answer)
      objection = trial%objection
   end subroutine judge

   !> Far from t = 0, as with dates in seconds, the rounding of t itself limits the accuracy.
   pure real(wp) function least_rtol(grid)
      real(wp), intent(in) :: grid(:)

      least_rtol = max(tightest_rtol, spacing(grid(1))/max(grid(size(grid)) - grid(1), tiny(grid)))
   end function least_rtol

   !> In one piece; and if that strays from the answer, piece by piece to learn whether the model is to blame.
   recursive subroutine hear(self, start, answer, rtol, keenly, anchors)
      type(trial_t), target, intent(inout) :: self
      type(start_t), intent(in) :: start
      type(outcome_t), intent(in) :: answer
      real(wp), intent(in) :: rtol
      logical, intent(in) :: keenly
      real(wp), intent(in), optional :: anchors(:, :)
      real(wp) :: stray

      self%objection = objection_t()
      call replay(self, rtol, keenly)
      stray = infinity
      if (self%hearing%status == status_ok) call compare(self, self%hearing%states, answer%states, stray)
      if (self%status /= status_ok) return
      if (stray > 1) then
         if (present(anchors)) then
            call hear_pieces(self, rtol, keenly, stray, anchors)
         else
            call hear_pieces(self, rtol, keenly, stray, &
                             transpose(reshape([answer%grid, transpose(answer%states)], &
                                               [size(answer%grid), 1 + size(answer%states, 1)])))
         end if
      end if
      if (self%status /= status_ok .or. self%hearing%status /= status_ok) return
      call weigh_rows(self)
      if (self%status == status_ok) call weigh_limits(self, start, answer)
      if (self%status == status_ok) call weigh_cost(self, answer%cost)
      if (self%objection%kind == no_objection) return
      self%objection%steps = self%hearing%flow%history%t(:self%hearing%flow%history%n_knots)
      self%objection%states = self%hearing%flow%history%x(:, :self%hearing%flow%history%n_knots)
      self%objection%state_allowances = self%allowances%of_states(self%hearing)
   end subroutine hear

   recursive subroutine replay(self, rtol, keenly, anchors)
      type(trial_t), target, intent(inout) :: self
      real(wp), intent(in) :: rtol
      logical, intent(in) :: keenly
      real(wp), intent(in), optional :: anchors(:, :)

      if (keenly) then
         call self%hearing%run_keenly(rtol, anchors)
      else if (present(anchors)) then
         call self%hearing%run(rtol, anchors)
      else
         call self%hearing%survey(rtol)
      end if
      if (must_unwind(self%hearing%status)) self%status = self%hearing%status
      call self%allowances%measure(self%hearing)
   end subroutine replay

   !> The largest difference in the differential states, in allowances; and that of each column.
   recursive subroutine compare(self, found, claimed, ratio, ratios)
      type(trial_t), intent(inout) :: self
      real(wp), intent(in) :: found(:, :), claimed(:, :)
      real(wp), intent(out) :: ratio
      real(wp), allocatable, intent(out), optional :: ratios(:)
      real(wp) :: each(size(found, 2)), allowed(self%hearing%problem%n_states), gap(size(allowed))
      integer :: k, attempt

      do attempt = 1, 2
         allowed = self%allowances%of_states(self%hearing) + tiny(ratio)
         do k = 1, size(each)
            gap = abs(found(:size(gap), k) - claimed(:size(gap), k))
            each(k) = maxval([0.0_wp, merge(gap/allowed, infinity, is_finite(gap))])
         end do
         ratio = maxval(each)
         if (ratio <= 1 .or. attempt == 2 .or. self%status /= status_ok) exit
         call self%allowances%allow_for_noise(self%hearing, self%status)
      end do
      if (present(ratios)) ratios = each
   end subroutine compare

   recursive subroutine hear_pieces(self, rtol, keenly, stray, anchors)
      type(trial_t), target, intent(inout) :: self
      real(wp), intent(in) :: rtol, stray, anchors(:, :)
      logical, intent(in) :: keenly
      real(wp), allocatable :: gaps(:)
      real(wp) :: worst

      call replay(self, rtol, keenly, anchors)
      if (self%hearing%status /= status_ok) then
         self%objection = objection_t(objects_to_integration, infinity, self%hearing%flow%t)
         return
      end if
      associate (arrivals => self%hearing%problem%arrivals, passed => self%hearing%problem%passed)
         arrivals(:, passed + 1:) = spread(self%hearing%flow%x(:size(arrivals, 1)), 2, size(arrivals, 2) - passed)
         call compare(self, arrivals, anchors(2:, :), worst, gaps)
         if (worst <= 1 .and. self%status == status_ok) call weigh_troughs(self, arrivals, anchors, gaps)
      end associate
      if (all(gaps <= 1) .and. stray > instability*sum(gaps)) return
      worst = maxval(gaps)
      self%objection = objection_t(objects_to_states, max(worst, min(stray, instability*sum(gaps))), &
                                   anchors(1, findloc(gaps >= min(worst, 1.0_wp), .true., 1)), gaps=gaps)
   end subroutine hear_pieces

   !> Gaps that are small beside a state's range are no excuse where the state itself was smaller still, and then grew
   !> back from there with nothing else to drive it.
   recursive subroutine weigh_troughs(self, arrivals, anchors, gaps)
      type(trial_t), intent(inout) :: self
      real(wp), intent(in) :: arrivals(:, :), anchors(:, :)
      real(wp), intent(inout) :: gaps(:)
      real(wp), dimension(size(anchors, 1) - 1) :: nearby, earlier, reach
      real(wp) :: later(size(nearby), size(gaps))
      logical :: sunk(size(arrivals, 1))
      integer :: k

      later = abs(anchors(2:, :))
      do k = size(gaps) - 1, 1, -1
         later(:, k) = max(later(:, k), later(:, k + 1))
      end do
      earlier = 0
      do k = 2, size(gaps) - 1
         earlier = max(earlier, abs(anchors(2:, k - 1)))
         nearby = maxval(abs(anchors(2:, k - 1:k + 1)), 2)
         associate (n => size(sunk), gap => abs(arrivals(:, k) - anchors(2:1 + size(sunk), k)), &
                    accuracy => self%allowances%accuracy)
            sunk = nearby(:n) < trough*min(earlier(:n), later(:n, k)) .and. gap > accuracy*nearby(:n) &
                  + self%allowances%atol
            if (.not. any(sunk)) cycle
            call self%allowances%reach_at(self%hearing, anchors(1, k), nearby, reach, self%status)
            if (self%status /= status_ok) return
            gaps(k) = max(gaps(k), maxval(gap/(accuracy*max(nearby(:n), trough*reach(:n), tiny(gap)/accuracy)), sunk))
         end associate
      end do
   end subroutine weigh_troughs

   !> The first kind of fault stands, since later ones may follow from it. Among its own kind the worst does.
   pure subroutine object(self, kind, ratio, time, row)
      type(trial_t), intent(inout) :: self
      integer, intent(in) :: kind, row
      real(wp), intent(in) :: ratio, time

      associate (it => self%objection)
         if (ratio <= 1 .or. (it%kind /= no_objection .and. (it%kind /= kind .or. ratio <= it%ratio))) return
         it%kind = kind
         it%ratio = ratio
         it%time = time
         it%row = row
      end associate
   end subroutine object

   recursive subroutine weigh_rows(self)
      type(trial_t), target, intent(inout) :: self
      type(worst_t) :: worst(size(self%hearing%problem%rows))
      real(wp) :: allowed
      integer :: row, status

      associate (hearing => self%hearing)
         call check_paths(hearing%problem, hearing%flow, hearing%plan, hearing%values, spread(0.0_wp, 1, size(worst)), &
                          hearing%monitor, worst, self%objection%breaches, status, hearing%low, hearing%high)
         self%violation = maxval([0.0_wp, worst%excess])
         self%objection%row_allowances = spread(infinity, 1, size(worst))
         if (must_unwind(status)) self%status = status
         if (status /= status_ok) then
            hearing%status = status
            self%objection = objection_t(objects_to_integration, infinity, hearing%problem%instant%failed_point(1))
            return
         end if
         do row = 1, size(worst)
            if (worst(row)%excess <= 0 .or. .not. self%is_binding) cycle
            call self%allowances%of_row(hearing, row, worst(row)%time, worst(row)%limit, allowed, self%status)
            if (worst(row)%excess > allowed .and. self%status == status_ok) then
               call self%allowances%allow_for_noise(hearing, self%status)
               if (self%status == status_ok) call self%allowances%of_row(hearing, row, worst(row)%time, &
                                                                         worst(row)%limit, allowed, &
                                                                         self%status)
            end if
            if (self%status /= status_ok) return
            self%objection%row_allowances(row) = allowed
            call object(self, objects_to_row, worst(row)%excess/max(allowed, tiny(allowed)), worst(row)%time, row)
         end do
      end associate
   end subroutine weigh_rows

   !> The bounds of the unknowns, and the bounds and rates of the controls at every instant.
   subroutine weigh_limits(self, start, answer)
      type(trial_t), target, intent(inout) :: self
      type(start_t), intent(in) :: start
      type(outcome_t), intent(in) :: answer
      type(breach_t), allocatable :: breaches(:)
      integer :: k

      associate (it => self%hearing%problem%description, plan => self%hearing%plan, &
                 free => self%hearing%problem%free_x0, &
                 horizon => sum(self%hearing%plan%lengths), tf => answer%grid(size(answer%grid)))
         call weigh(max(start%p%lower - answer%p, answer%p - start%p%upper), abs(answer%p))
         call weigh(max(start%x0%lower(free) - answer%states(free, 1), answer%states(free, 1) - start%x0%upper(free)), &
                    abs(answer%states(free, 1)))
         if (it%grid%free) then
            call weigh([it%grid%tf_lower - tf, tf - it%grid%tf_upper, maxval(it%grid%lengths%lower - plan%lengths), &
                        maxval(plan%lengths - it%grid%lengths%upper)], spread(horizon, 1, 4))
         end if
         call check_controls(it, plan, breaches)
         do k = 1, size(it%controls)
            associate (u => it%controls(k), values => plan%u(it%controls(k)%first:it%controls(k)%last, :))
               call weigh([u%lower - minval(values), maxval(values) - u%upper], spread(maxval(abs(values)), 1, 2))
            end associate
         end do
         do k = 1, size(breaches)
            associate (u => it%controls(breaches(k)%site%index), j => breaches(k)%site%interval)
               call weigh([breaches(k)%excess], &
                          [maxval(abs(plan%u(u%first:u%last, :)))/merge(plan%lengths(j), 1.0_wp, &
                                                                        breaches(k)%site%kind == on_rate)])
            end associate
         end do
      end associate
   contains
      subroutine weigh(excess, sizes)
         real(wp), intent(in) :: excess(:), sizes(:)

         if (.not. any(excess > 0)) return
         self%violation = max(self%violation, maxval(excess))
         if (.not. self%is_binding) return
         call object(self, objects_to_limit, maxval(excess/(self%allowances%accuracy*sizes + tiny(sizes))), &
                     self%hearing%problem%t0, 0)
      end subroutine weigh
   end subroutine weigh_limits

   !> An engine that misjudged the cost has minimised something else.
   recursive subroutine weigh_cost(self, claimed)
      type(trial_t), intent(inout) :: self
      real(wp), intent(in) :: claimed
      real(wp) :: allowed

      associate (error => merge(abs(claimed - self%hearing%values(0)), infinity, is_finite(self%hearing%values(0))))
         if (.not. error > self%allowances%accuracy*abs(claimed)) return
         call self%allowances%allow_for_noise(self%hearing, self%status)
         if (self%status == status_ok) call self%allowances%of_cost(self%hearing, allowed, self%status)
         if (self%status /= status_ok) return
         call object(self, objects_to_cost, error/max(allowed, tiny(allowed)), self%hearing%flow%t, 0)
      end associate
   end subroutine weigh_cost

   subroutine pronounce(self, answer)
      type(trial_t), intent(in) :: self
      type(outcome_t), intent(inout) :: answer

      answer%status = self%status
      if (self%status /= status_ok) return
      answer%objection = self%objection%kind
      answer%objection_time = self%objection%time
      if (self%hearing%status == status_ok) then
         answer%cost = self%hearing%values(0)
         answer%violation = self%violation
      end if
      select case (self%objection%kind)
      case (no_objection)
      case (objects_to_integration)
         answer%status = self%hearing%status
         answer%failed_at = self%objection%time
         if (answer%status == status_not_finite) answer%not_finite_at = self%hearing%problem%instant%failed_point
      case (objects_to_states, objects_to_cost)
         answer%status = status_integration_failed
      case default
         answer%status = status_stalled
         answer%conflict = spread(.false., 1, size(self%hearing%problem%rows))
         if (self%objection%row > 0) answer%conflict(self%objection%row) = .true.
      end select
   end subroutine pronounce
end module dynowrap_judge
