!> Persson's penalty method as an engine. It raises the penalty C, or refines the mesh, until the penalised problem
!> predicts the cost that the true equations give for its controls.
!>
!> The minimum of P is J - a/C + O(1/C^2) and the defect D is a/C^2, so P + C D estimates the optimal cost J. Once the
!> two agree, a last minimisation to a tight tolerance must confirm it.
module dynowrap_ipf1_engine
   use dynowrap_collocation, only: lagrange_weights
   use dynowrap_description, only: description_t, dynamics, outcome_t, start_t
   use dynowrap_fletcher_reeves, only: descent_t
   use dynowrap_grace, only: grace_monitor_t
   use dynowrap_ipf1, only: penalty_functional_t
   use dynowrap_kinds, only: wp, infinity, is_finite
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_ok, status_aborted, status_max_iterations, status_not_finite, status_stalled, &
                              status_unbounded, must_unwind
   use dynowrap_judge, only: standard_t
   use dynowrap_simulation, only: simulate
   implicit none (type, external)
   private

   integer, parameter :: no_agreement = 1  !! The remark of `outcome_t%detail`.
   integer, parameter :: first_cells = 50, least_points = 3  !! Order 6 on so many cells serves a smooth problem.
   integer, parameter :: most_cells = 3000, most_cuts = 8    !! Past both, conjugate gradients are too slow.
   real(wp), parameter :: most_values = 5e7_wp  !! On the mesh, as on any grid.
   integer, parameter :: most_rounds = 24       !! Enough for twelve digits of penalty and every halving of the cells.
   real(wp), parameter :: penalty_growth = 10   !! A larger step leaves the last minimum too far from the next.
   real(wp), parameter :: narrowing = 3         !! A remedy that narrows the gap by less was the wrong one.
   real(wp), parameter :: polish = 100, tightest = 1e-12_wp  !! The last tolerance is tol/polish, or else this.
   real(wp), parameter :: no_cost = 1e-14_wp    !! A first cost below it says nothing about the size.
   !> Times the first cost: a P below the one is unbounded, and a penalty above the other is not to blame for it.
   real(wp), parameter :: abyss = -1e15_wp, firm_penalty = 1e4_wp
   !> Moves of a control, from a share of its size over sixteen decades, until the cost changes by so many tolerances.
   real(wp), parameter :: first_move = 0.01_wp, move_growth = 10, clear_change = 30
   integer, parameter :: most_moves = 16

   type, public :: ipf1_engine_t
      !> Two of one problem, since a simulation sets the difference steps of its models.
      type(description_t), pointer :: penalised => null(), simulated => null()
      type(start_t) :: start
      type(standard_t) :: standard
      real(wp) :: tolerance = 0
      type(descent_t) :: descent
      type(penalty_functional_t), private :: functional
      real(wp), allocatable, private :: rates(:, :), coefficients(:)  !! The unknowns.
      integer, allocatable, private :: numbers(:, :)  !! The unknown behind each of the start's coefficients.
      integer, private :: cuts = 0                    !! Equal cells in each interval.
      real(wp), private :: first_size = 1, largest = 1, size = 1  !! Of the cost.
      real(wp), private :: gap = infinity             !! Between the last estimate and the true cost.
      logical, private :: polishing = .false., refining = .false.
   contains
      procedure :: solve
   end type ipf1_engine_t
contains
   !> The guess of the states is the broken line through those given.
   recursive subroutine solve(self, times, states, monitor, best)
      class(ipf1_engine_t), intent(inout) :: self
      real(wp), intent(in) :: times(:), states(:, :)
      class(monitor_t), target, intent(inout) :: monitor
      type(outcome_t), intent(out) :: best
      integer :: status

      call simulate(self%simulated, self%start, self%standard, monitor, best)
      if (must_unwind(best%status)) return
      if (best%status == status_ok .and. abs(best%cost) > no_cost) self%largest = abs(best%cost)
      self%first_size = max(1.0_wp, self%largest)
      self%size = min(1.0_wp, self%largest)
      self%functional%penalty = self%size
      call attach(self)
      call set_mesh(self, (first_cells - 1)/size(self%start%lengths) + 1, status)
      if (status == status_ok) then
         self%rates = self%functional%chords(along_lines(times, states, self%functional%mesh))
         where (.not. is_finite(self%rates)) self%rates = 0
         call iterate(self, monitor, best, status)
      end if
      best%iterations = self%descent%iterations
      if (best%status /= status_ok .and. .not. (must_unwind(status) .or. status == status_max_iterations)) return
      best%status = status
      if (status == status_stalled) best%detail = no_agreement
   end subroutine solve

   recursive subroutine iterate(self, monitor, best, status)
      type(ipf1_engine_t), intent(inout) :: self
      class(monitor_t), target, intent(inout) :: monitor
      type(outcome_t), intent(inout) :: best
      integer, intent(out) :: status
      type(grace_monitor_t), target :: grace
      type(outcome_t) :: outcome
      logical :: finished
      integer :: round

      grace%host => monitor
      do round = 1, most_rounds
         call minimise(self, monitor, status)
         if (status == status_aborted) return
         if (any(status == [status_unbounded, status_not_finite])) then  ! A weak penalty may let x stray too far.
            if (self%functional%penalty >= firm_penalty*self%first_size) return
            self%functional%penalty = penalty_growth*self%functional%penalty
            cycle
         end if
         self%start%coefficients = reshape(self%coefficients([self%numbers]), shape(self%numbers))
         call simulate(self%simulated, self%start, self%standard, grace, outcome)
         if (true_cost(outcome) <= true_cost(best)) best = outcome
         if (must_unwind(outcome%status)) status = outcome%status
         if (must_unwind(status) .or. status == status_max_iterations) return
         call plan_next(self, true_cost(outcome), finished)
         status = status_ok
         if (finished) best = outcome
         if (finished) call look_around(self, monitor, best, finished, status)
         if (self%refining) call refine(self, status)
         if (finished .or. status /= status_ok) return
         status = status_stalled
      end do
   end subroutine iterate

   !> A flat point, or a control in large units, has a small gradient too. So move each control both ways, ever farther
   !> until the true cost answers. If it falls, the search goes on from there.
   recursive subroutine look_around(self, monitor, best, finished, status)
      type(ipf1_engine_t), intent(inout) :: self
      class(monitor_t), target, intent(inout) :: monitor
      type(outcome_t), intent(inout) :: best
      logical, intent(inout) :: finished
      integer, intent(inout) :: status
      real(wp) :: step(size(self%coefficients)), rise
      type(outcome_t) :: moved
      integer :: i, k, side

      do k = 1, size(self%penalised%controls)
         associate (own => [self%numbers(self%penalised%controls(k)%first:self%penalised%controls(k)%last, :)])
            do side = -1, 1, 2
               step = 0
               do i = 1, size(own)
                  step(own(i)) = side*first_move*(1 + sin(real(own(i), wp)**2)/2)
               end do
               if (any(self%coefficients(own) /= 0)) step = step*maxval(abs(self%coefficients(own)))
               do i = 1, most_moves
                  self%start%coefficients = reshape(self%coefficients([self%numbers]) + step([self%numbers]), &
                                                    shape(self%numbers))
                  call simulate(self%simulated, self%start, self%standard, monitor, moved)
                  if (must_unwind(moved%status)) status = moved%status
                  if (must_unwind(status)) return
                  rise = true_cost(moved) - best%cost
                  if (abs(rise) > clear_change*self%tolerance*self%size) exit
                  step = move_growth*step
               end do
               if (i > most_moves .or. rise > 0) cycle
               self%coefficients = self%coefficients + step
               best = moved
               finished = .false.
               self%polishing = .false.
               return
            end do
         end associate
      end do
   end subroutine look_around

   pure real(wp) function true_cost(outcome)
      type(outcome_t), intent(in) :: outcome

      true_cost = merge(outcome%cost, infinity, outcome%status == status_ok)
   end function true_cost

   !> The unknowns and the first step stay as they were if P has no minimum.
   recursive subroutine minimise(self, monitor, status)
      type(ipf1_engine_t), intent(inout) :: self
      class(monitor_t), target, intent(inout) :: monitor
      integer, intent(out) :: status
      real(wp), allocatable :: unknowns(:)
      real(wp) :: step

      self%descent%tolerance = flat_gradient(self)
      ! A cost may be large through a constant, and then says little about the gradient.
      if (self%polishing) self%descent%tolerance = max(self%tolerance/polish, tightest)/max(1.0_wp, self%size) &
                                                   *self%descent%tolerance
      allocate (unknowns, source=[self%rates, self%coefficients])
      step = self%descent%step
      call self%functional%minimise(unknowns, self%descent, monitor, status)
      if (self%descent%value < abyss*self%first_size .and. status /= status_aborted) status = status_unbounded
      if (any(status == [status_unbounded, status_not_finite])) then
         self%descent%step = step
      else
         self%rates = reshape(unknowns, shape(self%rates))
         self%coefficients = unknowns(size(self%rates) + 1:)
      end if
   end subroutine minimise

   !> The squared gradient at which changing the controls by their own size gains sqrt(tol) of the cost.
   pure real(wp) function flat_gradient(self)
      type(ipf1_engine_t), intent(in) :: self

      flat_gradient = self%tolerance*(self%size/max(maxval(abs(self%coefficients)), 1.0_wp))**2
   end function flat_gradient

   !> Unless it is finished, do more of what narrowed the gap, or else the other: raise the penalty, or refine.
   pure subroutine plan_next(self, cost, finished)
      type(ipf1_engine_t), intent(inout) :: self
      real(wp), intent(in) :: cost
      logical, intent(out) :: finished
      real(wp) :: shortfall, last_gap
      logical :: is_firm, agrees, has_room

      if (is_finite(cost)) then
         self%largest = max(self%largest, abs(cost))
         self%size = max(abs(cost), min(1.0_wp, self%largest))
      end if
      shortfall = self%functional%penalty*self%functional%defect
      last_gap = self%gap
      self%gap = abs(cost - self%descent%value - shortfall)
      is_firm = shortfall <= sqrt(self%tolerance)*self%size
      agrees = is_firm .and. self%descent%squared_gradient <= flat_gradient(self) &
               .and. self%gap <= self%tolerance*self%size
      has_room = size(self%functional%mesh) < max(most_cells, most_cuts*size(self%start%lengths)) .and. &
                 2.0_wp*size(self%rates, 2)*(size(self%rates, 1) + size(self%numbers, 1)) <= most_values
      finished = agrees .and. self%polishing
      self%refining = has_room .and. is_firm .and. (self%refining .eqv. self%gap < last_gap/narrowing)
      if (agrees) then
         self%polishing = .true.
         self%refining = .false.
         self%gap = infinity
      else if (.not. self%refining) then
         self%functional%penalty = penalty_growth*self%functional%penalty
      end if
   end subroutine plan_next

   subroutine refine(self, status)
      type(ipf1_engine_t), intent(inout) :: self
      integer, intent(out) :: status
      real(wp) :: coarse(size(self%rates, 2))

      coarse = self%functional%times()
      call set_mesh(self, 2*self%cuts, status)
      if (status == status_ok) self%rates = along_lines(coarse, self%rates, self%functional%times())
   end subroutine refine

   !> Linear interpolation between columns, level outside them. Both lists of times rise.
   pure function along_lines(times, values, wanted) result(found)
      real(wp), intent(in) :: times(:), values(:, :), wanted(:)
      real(wp) :: found(size(values, 1), size(wanted)), share
      integer :: i, k

      k = 1
      do i = 1, size(wanted)
         do while (k + 1 < size(times) .and. times(k + 1) <= wanted(i))
            k = k + 1
         end do
         share = min(max((wanted(i) - times(k))/(times(k + 1) - times(k)), 0.0_wp), 1.0_wp)
         found(:, i) = values(:, k) + share*(values(:, k + 1) - values(:, k))
      end do
   end function along_lines

   !> A continuous control shares one unknown between neighbouring intervals.
   subroutine attach(self)
      type(ipf1_engine_t), intent(inout) :: self
      logical :: is_own(size(self%start%coefficients, 1), size(self%start%lengths))
      integer :: i

      associate (it => self%penalised, functional => self%functional, u => self%penalised%controls)
         functional%dynamics%model => it%functions(dynamics)%model
         if (it%running_cost /= 0) functional%running_cost%model => it%functions(it%running_cost)%model
         if (it%final_cost /= 0) functional%final_cost%model => it%functions(it%final_cost)%model
         functional%sense = it%cost_sign
         functional%x0 = self%start%x0%guess
         functional%p = self%start%p%guess
         is_own = .true.
         is_own(pack(u%first, u%continuous), 2:) = .false.
         self%coefficients = pack(self%start%coefficients, is_own)
         self%numbers = unpack([(i, i=1, count(is_own))], is_own, 0)
         self%numbers(pack(u%first, u%continuous), 2:) = self%numbers(pack(u%last, u%continuous), :size(is_own, 2) - 1)
      end associate
   end subroutine attach

   !> Cut each interval into equal cells, and also wherever a function is not smooth.
   subroutine set_mesh(self, cuts, status)
      type(ipf1_engine_t), intent(inout) :: self
      integer, intent(in) :: cuts
      integer, intent(out) :: status
      real(wp), allocatable :: even(:), mesh(:)
      integer :: i, j, n

      self%cuts = cuts
      associate (grid => self%start%grid, kinks => self%penalised%breakpoints, u => self%penalised%controls)
         allocate (even, source=[((grid(j) + (grid(j + 1) - grid(j))*i/cuts, i=0, cuts - 1), j=1, size(grid) - 1), &
                                 grid(size(grid))])
         allocate (mesh(size(even) + size(kinks)), source=even(1))
         n = 1
         j = 1
         do i = 2, size(even)
            do while (any(kinks(j:min(j, size(kinks))) < even(i)))
               if (kinks(j) > mesh(n)) n = n + 1
               mesh(n) = max(mesh(n), kinks(j))
               j = j + 1
            end do
            if (even(i) > mesh(n)) n = n + 1
            mesh(n) = even(i)
         end do
         call self%functional%set_mesh(mesh(:n), maxval([least_points, u%last - u%first + 1]), size(u), &
                                       maxval([1, u%last - u%first + 1]), status)
      end associate
      if (status == status_ok) call set_controls(self, [self%functional%times(), mesh(n)])
   end subroutine set_mesh

   pure subroutine set_controls(self, times)
      type(ipf1_engine_t), intent(inout) :: self
      real(wp), intent(in) :: times(:)
      real(wp) :: fraction
      integer :: i, j, k

      j = 1
      associate (grid => self%start%grid, u => self%penalised%controls)
         do i = 1, size(times)
            do while (grid(j + 1) <= times(i) .and. grid(j + 1) < grid(size(grid)))
               j = j + 1
            end do
            fraction = (times(i) - grid(j))/(grid(j + 1) - grid(j))
            do k = 1, size(u)
               associate (terms => u(k)%last - u(k)%first + 1, nodes => self%penalised%nodes(u(k)%first:u(k)%last))
                  self%functional%basis(:terms, k, i) = lagrange_weights(nodes, fraction)
                  self%functional%sources(:terms, k, i) = self%numbers(u(k)%first:u(k)%last, j)
               end associate
            end do
         end do
      end associate
   end subroutine set_controls
end module dynowrap_ipf1_engine
