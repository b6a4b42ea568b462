!> An optimal control problem on one mesh, as a staged program of one phase.
module dynowrap_transcription
   use dynowrap_barrier_problem, only: barrier_problem_t
   use dynowrap_fences, only: keep_behind_fences
   use dynowrap_kinds, only: wp, all_finite, infinity, is_finite
   use dynowrap_lane_steps, only: clock_size, lane_steps_t, scheme_radau
   use dynowrap_memory, only: can_allocate
   use dynowrap_point_rows, only: at_collocation, at_end, on_path, point_rows_t
   use dynowrap_shooting_constants, only: max_numbers, numbers_per_constraint, numbers_per_entry, numbers_per_pair, &
      share_by_count, share_by_length
   use dynowrap_shooting_iterate, only: blank_iterate, cuts_t, iterate_t
   use dynowrap_shooting_mesh, only: base_mesh, duration_of, node_t, plan_t
   use dynowrap_staged_program, only: phase_t, point_t, staged_program_t
   use dynowrap_state_bounds, only: above, below, state_bounds_t
   use dynowrap_status, only: status_ok, status_too_large
   use dynowrap_substeps, only: retake_long_steps
   use dynowrap_traced_model, only: traced_model_t
   implicit none (type, external)
   private

   !> A node's data: clock, span, whether it closes its interval, the interval's index from 0, and its start and length
   !> at the guess. The fixed parameters follow. `dynowrap._engines.shooting.node` reads them in this order.
   integer, parameter, public :: n_node_data = 2*clock_size + 4

   type, extends(staged_program_t), public :: transcription_t
      class(lane_steps_t), allocatable :: steps
      type(point_rows_t), allocatable :: groups(:)
      type(traced_model_t), pointer :: residuals => null()  !! Of the algebraic equations, if any.
      type(plan_t) :: plan
      type(state_bounds_t) :: bounds
      logical :: discrete = .false.
      integer :: n_lasting = 0     !! Where the parameters end in w.
      integer :: length_entry = 0  !! Where w has the length of the interval, if the grid moves.
      !> Of this solve: the guessed grid, the fixed parameters, and the bounds (n, intervals) on entries where they are
      !> chosen. Equal bounds fix an entry.
      real(wp), allocatable :: first_grid(:), parameters(:), lower(:, :), upper(:, :)
      type(node_t), allocatable :: mesh(:)
      real(wp), allocatable :: columns(:, :), ends(:, :)  !! Of `steps`, at the point evaluated last.
      integer :: not_finite_node = 0
      !> While these errors are set, a step that passes them is retaken in parts, which the mesh then `needs`.
      real(wp), allocatable :: allowed_errors(:)
      type(cuts_t) :: needs
      integer, allocatable, private :: slots(:)  !! Each constraint's place among its node's multipliers in an iterate.
   contains
      procedure :: evaluate_phase, differentiate_phase, relax, confine, screen, convexify
      procedure, non_overridable :: has_paths, has_room_for, grid_of, grid_of_table, write_data, base_iterate
      procedure, non_overridable :: load, store
   end type transcription_t
contains
   pure logical function has_paths(self)
      class(transcription_t), intent(in) :: self

      has_paths = any(self%groups%place == on_path .or. self%groups%place == at_collocation) &
                  .or. any(self%bounds%awake)
   end function has_paths

   !> The grid that the unknowns of a mesh imply.
   pure function grid_of(self, nodes, w) result(grid)
      class(transcription_t), intent(in) :: self
      type(node_t), intent(in) :: nodes(:)
      real(wp), intent(in) :: w(:, :)
      real(wp) :: grid(size(self%first_grid))
      integer :: k

      grid = self%first_grid
      if (self%length_entry == 0) return
      do k = 1, size(nodes)
         if (nodes(k)%opens) grid(nodes(k)%interval + 1) = grid(nodes(k)%interval) + w(self%length_entry, k)
      end do
   end function grid_of

   pure function grid_of_table(self, table) result(grid)
      class(transcription_t), intent(in) :: self
      real(wp), intent(in) :: table(:, :)  !! w at each grid point.
      real(wp) :: grid(size(self%first_grid))
      integer :: k

      grid = self%first_grid
      if (self%length_entry == 0) return
      do k = 2, size(grid)
         grid(k) = grid(k - 1) + table(self%length_entry, k - 1)
      end do
   end function grid_of_table

   pure subroutine write_data(self, node, column)
      class(transcription_t), intent(in) :: self
      type(node_t), intent(in) :: node
      real(wp), intent(inout) :: column(self%steps%height)

      associate (start => self%first_grid(node%interval), finish => self%first_grid(node%interval + 1))
         column(self%n + 1:self%n + n_node_data) = [node%clock, node%span, merge(1.0_wp, 0.0_wp, node%closes), &
                                                    node%interval - 1.0_wp, start, finish - start]
      end associate
      column(self%n + n_node_data + 1:self%steps%before_weights) = self%parameters
   end subroutine write_data

   !> The base mesh, each node with the w of its interval's start.
   pure type(iterate_t) function base_iterate(self, table, grid) result(iterate)
      class(transcription_t), intent(in) :: self
      real(wp), intent(in) :: table(:, :)  !! (n, intervals + 1)
      real(wp), intent(in) :: grid(:)
      integer :: k

      iterate = blank_iterate(base_mesh(self%plan, grid), self%ld, self%n_states, self%n_rows)
      do k = 1, size(iterate%nodes)
         iterate%w(:self%n, k) = table(:, iterate%nodes(k)%interval)
      end do
      iterate%w(:self%n_states, size(iterate%nodes)) = table(:self%n_states, size(table, 2))
   end function base_iterate

   !> Whether a solve on so many nodes fits in memory. Most arrays are allocated by assignment, which cannot fail
   !> softly.
   logical function has_room_for(self, nodes)
      class(transcription_t), intent(in) :: self
      integer, intent(in) :: nodes
      real(wp) :: numbers

      numbers = real(nodes, wp)*(self%ld*(self%n_states + 2*self%n + numbers_per_entry) + 4*self%steps%height &
                                 + numbers_per_entry*self%n_rows)
      has_room_for = numbers <= max_numbers
      if (has_room_for) has_room_for = can_allocate(numbers + numbers_per_pair*self%n**2)
   end function has_room_for

   !> Become the program of an iterate's mesh, and hand its values to the problem.
   subroutine load(self, iterate, problem, status)
      class(transcription_t), intent(inout) :: self
      type(iterate_t), intent(in) :: iterate
      type(barrier_problem_t), intent(inout) :: problem
      integer, intent(out) :: status
      real(wp) :: grid(size(self%first_grid))
      integer :: k

      status = status_too_large
      self%mesh = iterate%nodes
      if (size(self%bounds%states) > 0) call update_bounds(self, iterate, problem)
      if (self%has_room_for(size(self%mesh))) call list_constraints(self, status)
      if (status /= status_ok) return
      if (allocated(self%columns)) deallocate (self%columns, self%ends)
      allocate (self%columns(self%steps%height, self%nodes), self%ends(self%n_states + 1, self%nodes - 1), &
                source=0.0_wp)
      grid = self%grid_of(iterate%nodes, iterate%w)
      self%shares = [(abs(duration_of(iterate%nodes(k), grid)), k=1, self%nodes)]
      self%shares = share_by_length*self%shares/max(sum(self%shares), tiny(1.0_wp)) + share_by_count/self%nodes
      do k = 1, self%nodes
         call self%write_data(iterate%nodes(k), self%columns(:, k))
      end do

      associate (constraints => self%constraints)
         problem%multipliers = [(iterate%multipliers(self%slots(k), constraints%node(k)), k=1, constraints%n)]
         problem%costates = iterate%costates(:, 2:)
         if (.not. allocated(problem%point)) allocate (problem%point)
         problem%point%w = iterate%w
         problem%point%defects = problem%costates
         problem%point%slacks = [(iterate%slacks(self%slots(k), constraints%node(k)), k=1, constraints%n)]
         problem%point%g = problem%point%slacks
      end associate
   end subroutine load

   !> Multipliers come from an earlier solve that needed the bound.
   pure subroutine update_bounds(self, iterate, problem)
      type(transcription_t), intent(inout) :: self
      type(iterate_t), intent(in) :: iterate
      type(barrier_problem_t), intent(in) :: problem
      logical :: woke

      if (allocated(problem%scales%rows)) then
         call self%bounds%loosen(problem%loosening, min(problem%scales%rows, problem%scales%row_caps))
         call self%bounds%wake_at(iterate%w(:, 2:), woke)
      end if
      associate (n => size(self%bounds%awake))
         call self%bounds%wake(reshape(any(iterate%multipliers(:n, 2:) /= 0, 2), shape(self%bounds%awake)))
      end associate
   end subroutine update_bounds

   subroutine confine(self, point, sizes, trial)
      class(transcription_t), intent(inout) :: self
      type(point_t), intent(in) :: point
      real(wp), intent(in) :: sizes(:)
      type(point_t), intent(inout) :: trial

      call keep_behind_fences(self%bounds, self%steps, self%columns, point%w, sizes, trial%w, self%lacks_bounds)
   end subroutine confine

   !> Where there is no rate to ask, the ends of the steps tell whether a bound needs its barrier.
   subroutine screen(self)
      class(transcription_t), intent(inout) :: self
      logical :: woke

      if (size(self%bounds%states) == 0 .or. .not. (self%discrete .or. self%plan%settles)) return
      call self%bounds%wake_at(self%ends, woke)
      self%lacks_bounds = self%lacks_bounds .or. woke
   end subroutine screen

   !> The reverse of `load`.
   pure subroutine store(self, problem, iterate)
      class(transcription_t), intent(in) :: self
      type(barrier_problem_t), intent(in) :: problem
      type(iterate_t), intent(inout) :: iterate
      integer :: c

      iterate%w = problem%point%w
      iterate%costates(:, 2:) = problem%costates
      iterate%costates(:, 1) = problem%costates(:, 1)
      iterate%multipliers = 0
      do c = 1, self%constraints%n
         iterate%multipliers(self%slots(c), self%constraints%node(c)) = problem%multipliers(c)
         iterate%slacks(self%slots(c), self%constraints%node(c)) = problem%point%slacks(c)
      end do
   end subroutine store

   subroutine list_constraints(self, status)
      type(transcription_t), intent(inout) :: self
      integer, intent(out) :: status
      real(wp) :: counts(2), lower(self%n, size(self%mesh)), upper(self%n, size(self%mesh))
      integer :: k, first

      counts = 0
      do k = 1, size(self%groups)
         call self%groups(k)%select_nodes(self%mesh)
         call self%groups(k)%count_constraints(counts)
      end do
      status = status_too_large
      if (numbers_per_constraint*counts(1) + counts(2) > max_numbers) return
      lower = -infinity
      upper = infinity
      do k = 1, size(self%mesh)
         if (.not. self%mesh(k)%opens) cycle
         first = merge(1, self%n_lasting + 1, k == 1)
         lower(first:, k) = self%lower(first:, self%mesh(k)%interval)
         upper(first:, k) = self%upper(first:, self%mesh(k)%interval)
      end do
      if (any(self%bounds%awake)) call bound_states(self, lower(:, 2:), upper(:, 2:))
      call self%set_stages([phase_t(1, size(self%mesh), self%n_states, self%n_lasting, self%n)], self%mesh%opens, &
                           lower, upper, nint(counts(1)), nint(counts(2)), status)
      if (status /= status_ok) return
      self%slots = 2*self%constraints%row
      do k = 1, self%constraints%n_bounds
         if (self%constraints%slopes(k) > 0) self%slots(k) = self%slots(k) - 1
      end do
      do k = 1, size(self%groups)
         call self%groups(k)%add_constraints(.false., self%constraints, self%slots)
      end do
      self%constraints%n_inequalities = self%constraints%n
      do k = 1, size(self%groups)
         call self%groups(k)%add_constraints(.true., self%constraints, self%slots)
      end do
   end subroutine list_constraints

   !> At the nodes after the first. Where an equality fixes a final state, a bound could only leave it no interior.
   pure subroutine bound_states(self, lower, upper)
      type(transcription_t), intent(in) :: self
      real(wp), intent(inout) :: lower(:, :), upper(:, :)
      integer :: i, g, last

      do i = 1, size(self%bounds%awake, 2)
         last = size(lower, 2)
         do g = 1, size(self%groups)
            if (self%groups(g)%place == at_end .and. self%groups(g)%fixes(i)) last = size(lower, 2) - 1
         end do
         if (self%bounds%awake(below, i)) lower(i, :last) = self%bounds%loosened(below, i)
         if (self%bounds%awake(above, i)) upper(i, :last) = self%bounds%loosened(above, i)
      end do
   end subroutine bound_states

   subroutine evaluate_phase(self, phase, point, finite)
      class(transcription_t), intent(inout) :: self
      integer, intent(in) :: phase
      type(point_t), intent(inout) :: point
      logical, intent(out) :: finite
      integer :: k, i

      do k = self%phases(phase)%first, self%phases(phase)%last
         if (self%steps%scheme == scheme_radau) then
            call self%steps%move_start(self%columns(:, k), point%w(:, k))
         else
            do i = 1, self%n
               self%columns(i, k) = point%w(i, k)
            end do
         end if
      end do
      call self%steps%advance(self%nodes - 1, self%columns, self%ends)
      self%needs%n = 0
      if (allocated(self%allowed_errors)) then
         call retake_long_steps(self%steps, self%allowed_errors, self%columns, self%ends, self%needs)
      end if
      self%lacks_nodes = self%needs%n > 0
      point%cost = point%cost + sum(self%ends(self%n_states + 1, :))
      point%defects = self%ends(:self%n_states, :) - point%w(:self%n_states, 2:)
      self%not_finite_node = 0
      if (.not. is_finite(point%cost + sum(point%defects))) then
         self%not_finite_node = max(1, findloc([(all_finite(self%ends(:, k)), k=1, self%nodes - 1)], .false., 1))
      end if
      do k = 1, size(self%groups)
         call self%groups(k)%evaluate(self%columns, point%g, point%cost, self%not_finite_node)
      end do
      finite = self%not_finite_node == 0
   end subroutine evaluate_phase

   !> Fast states forget their start within a step, so taking each step's end as the next start puts them back where
   !> they belong. For slow states it only hands the defect on by one node.
   subroutine relax(self, point, finite)
      class(transcription_t), intent(inout) :: self
      type(point_t), intent(inout) :: point
      logical, intent(inout) :: finite
      integer :: i

      if (self%steps%scheme /= scheme_radau) return
      do i = 1, self%steps%shape%n_ode
         where (self%ends(i, :) >= self%bounds%fence(below, i) .and. self%ends(i, :) <= self%bounds%fence(above, i))
            point%w(i, 2:) = self%ends(i, :)
         end where
      end do
      call self%evaluate(point, finite)
   end subroutine relax

   subroutine convexify(self, changed)
      class(transcription_t), intent(inout) :: self
      logical, intent(out) :: changed
      integer :: k

      changed = .false.
      do k = 1, size(self%groups)
         if (self%groups(k)%place /= on_path) cycle
         call self%groups(k)%convexify(self%derivatives(:, self%n_states + 1:, :), changed)
      end do
   end subroutine convexify

   subroutine differentiate_phase(self, phase, cost_weight, costates, multipliers)
      class(transcription_t), intent(inout) :: self
      integer, intent(in) :: phase
      real(wp), intent(in) :: cost_weight
      real(wp), contiguous, intent(in) :: costates(:, :), multipliers(:)
      integer :: k, i

      ! The steps write only what they can make nonzero, so what the groups added last time must go.
      do k = 1, size(self%groups)
         associate (group => self%groups(k), second => self%groups(k)%model%second)
            do i = 1, size(second%rows)
               self%derivatives(second%rows(i), self%n_states + 1 + second%columns(i), group%nodes) = 0
            end do
         end associate
      end do
      do k = self%phases(phase)%first, self%phases(phase)%last - 1
         do i = 1, self%n_states
            self%columns(self%steps%before_weights + i, k) = costates(i, k)
         end do
         self%columns(self%steps%before_weights + self%n_states + 1, k) = cost_weight
      end do
      call self%steps%differentiate(self%nodes - 1, self%columns, self%derivatives)
      do k = 1, size(self%groups)
         call self%groups(k)%differentiate(cost_weight, multipliers, self%constraints, &
                                           self%derivatives(:, self%n_states + 1:, :))
      end do
      ! Nothing needs the derivatives by a fixed initial state, and a root makes them infinite at zero.
      do i = 1, self%n_states
         if (self%lower(i, 1) < self%upper(i, 1)) cycle
         self%derivatives(i, :, 1) = 0
         self%derivatives(:, self%n_states + 1 + i, 1) = 0
      end do
   end subroutine differentiate_phase
end module dynowrap_transcription
