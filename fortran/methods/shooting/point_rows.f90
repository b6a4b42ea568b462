!> A traced function of one node, applied at some nodes of the mesh: constraint rows, or the final cost.
module dynowrap_point_rows
   use dynowrap_kinds, only: wp, all_finite, is_finite
   use dynowrap_shooting_mesh, only: node_t
   use dynowrap_staged_program, only: constraints_t
   use dynowrap_status, only: status_ok
   use dynowrap_tape, only: tape_t
   use dynowrap_traced_model, only: traced_model_t
   implicit none (type, external)
   private

   !> Where rows apply; a positive place is a pin. `dynowrap._engines.shooting.functions.Place` has the same numbers.
   integer, parameter, public :: at_start = -1, on_path = -2, at_collocation = -3, at_joints = -4, at_end = -5, &
                                 as_final_cost = -6

   type, public :: point_rows_t
      type(traced_model_t), pointer :: model => null()
      integer :: place = 0, rows_before = 0
      real(wp), allocatable :: lower(:), upper(:)
      integer, allocatable :: nodes(:)
      type(tape_t) :: value_tape
      type(tape_t), private :: derivative_tape
      integer, allocatable, private :: row_start(:)
      integer, allocatable, private :: indices(:, :, :)  !! (lower or equal, upper; row; node) Of constraints, or 0.
      real(wp), allocatable, private :: inputs(:, :), values(:, :), derivatives(:, :)
   contains
      procedure :: start, fixes, select_nodes, count_constraints, add_constraints, evaluate, differentiate, convexify
   end type point_rows_t
contains
   subroutine start(self, model, place, rows_before, lower, upper, status)
      class(point_rows_t), intent(out) :: self
      type(traced_model_t), pointer, intent(in) :: model
      integer, intent(in) :: place, rows_before
      real(wp), intent(in) :: lower(:), upper(:)
      integer, intent(out) :: status
      integer :: row, k

      self%model => model
      self%place = place
      self%rows_before = rows_before
      self%lower = lower
      self%upper = upper
      allocate (self%row_start(model%n_out + 1))
      k = 1
      do row = 1, model%n_out + 1
         do while (k <= size(model%rows))
            if (model%rows(k) >= row) exit
            k = k + 1
         end do
         self%row_start(row) = k
      end do
      call model%add_hessian()
      call self%value_tape%lay_out(model%graph, model%outputs, .true., status)
      if (status /= status_ok) return
      call self%derivative_tape%lay_out(model%graph, [model%first%nodes, model%second%nodes], .true., status)
   end subroutine start

   !> Whether an equality reads this entry of w and no other.
   pure logical function fixes(self, entry)
      class(point_rows_t), intent(in) :: self
      integer, intent(in) :: entry
      integer :: row

      fixes = .false.
      do row = 1, size(self%lower)
         if (self%lower(row) /= self%upper(row) .or. self%row_start(row + 1) /= self%row_start(row) + 1) cycle
         fixes = fixes .or. self%model%columns(self%row_start(row)) == entry
      end do
   end function fixes

   pure subroutine select_nodes(self, nodes)
      class(point_rows_t), intent(inout) :: self
      type(node_t), intent(in) :: nodes(:)
      logical :: chosen(size(nodes))
      integer :: k, n

      select case (self%place)
      case (at_start)
         chosen = [(k == 1, k=1, size(nodes))]
      case (on_path)
         chosen = nodes%on_path
      case (at_collocation)
         chosen = nodes%collocates
      case (at_joints)
         chosen = nodes%opens .and. nodes%interval > 1
      case (at_end, as_final_cost)
         chosen = [(k == size(nodes), k=1, size(nodes))]
      case default
         chosen = nodes%pin == self%place
      end select
      self%nodes = pack([(k, k=1, size(nodes))], chosen)
      n = size(self%nodes)
      if (allocated(self%indices)) deallocate (self%indices, self%inputs, self%values, self%derivatives)
      associate (model => self%model)
         allocate (self%indices(2, model%n_out, n), source=0)
         allocate (self%inputs(model%n_in + model%n_out, n), self%values(model%n_out, n), &
                   self%derivatives(size(model%rows) + size(model%second%rows), n), source=0.0_wp)
      end associate
   end subroutine select_nodes

   !> Add the numbers of constraints and of their gradients' entries.
   pure subroutine count_constraints(self, counts)
      class(point_rows_t), intent(in) :: self
      real(wp), intent(inout) :: counts(2)
      integer :: row, each

      do row = 1, size(self%lower)
         each = count(is_finite([self%lower(row), self%upper(row)]))
         if (self%lower(row) == self%upper(row)) each = 1
         counts = counts + real(size(self%nodes), wp)*each*[1, self%row_start(row + 1) - self%row_start(row)]
      end do
   end subroutine count_constraints

   !> Append the equalities, or the inequalities. A constraint's slot is its place among an iterate's multipliers.
   pure subroutine add_constraints(self, equalities, constraints, slots)
      class(point_rows_t), intent(inout) :: self
      logical, intent(in) :: equalities
      type(constraints_t), intent(inout) :: constraints
      integer, intent(inout) :: slots(:)
      integer :: k, row, which

      do k = 1, size(self%nodes)
         do row = 1, size(self%lower)
            if (self%lower(row) == self%upper(row) .neqv. equalities) cycle
            do which = 1, merge(1, 2, equalities)
               if (.not. is_finite(merge(self%lower(row), self%upper(row), which == 1))) cycle
               call constraints%append(self%nodes(k), self%rows_before + row, &
                                 self%model%columns(self%row_start(row):self%row_start(row + 1) - 1))
               self%indices(which, row, k) = constraints%n
               slots(constraints%n) = 2*(self%rows_before + row - 1) + which
            end do
         end do
      end do
   end subroutine add_constraints

   subroutine evaluate(self, columns, g, cost, not_finite_node)
      class(point_rows_t), intent(inout) :: self
      real(wp), intent(in) :: columns(:, :)  !! Each node's w and data.
      real(wp), intent(inout) :: g(:), cost
      integer, intent(inout) :: not_finite_node
      integer :: k, row

      do k = 1, size(self%nodes)
         self%inputs(:self%model%n_in, k) = columns(:self%model%n_in, self%nodes(k))
      end do
      call self%value_tape%run_many(size(self%nodes), size(self%inputs, 1), self%inputs, self%model%n_out, self%values)
      if (self%place == as_final_cost) cost = cost + self%values(1, 1)
      do k = 1, size(self%nodes)
         if (not_finite_node == 0 .and. .not. all_finite(self%values(:, k))) not_finite_node = self%nodes(k)
         do row = 1, self%model%n_out
            if (self%indices(1, row, k) /= 0) g(self%indices(1, row, k)) = self%values(row, k) - self%lower(row)
            if (self%indices(2, row, k) /= 0) g(self%indices(2, row, k)) = self%upper(row) - self%values(row, k)
         end do
      end do
   end subroutine evaluate

   !> Set the constraints' slopes, and add to the cost's gradient and the Hessian of a staged program.
   subroutine differentiate(self, cost_weight, multipliers, constraints, derivatives)
      class(point_rows_t), intent(inout) :: self
      real(wp), intent(in) :: cost_weight, multipliers(:)
      type(constraints_t), intent(inout) :: constraints
      real(wp), intent(inout) :: derivatives(:, 0:, :)  !! Column 0 is the gradient.
      integer :: k, row, which, c, i

      associate (model => self%model, weights => self%inputs(self%model%n_in + 1:, :))
         weights = merge(cost_weight, 0.0_wp, self%place == as_final_cost)
         do k = 1, size(self%nodes)
            do row = 1, model%n_out
               associate (lower => self%indices(1, row, k), upper => self%indices(2, row, k))
                  if (lower /= 0) weights(row, k) = weights(row, k) - multipliers(lower)
                  if (upper /= 0) weights(row, k) = weights(row, k) + multipliers(upper)
               end associate
            end do
         end do
         call self%derivative_tape%run_many(size(self%nodes), size(self%inputs, 1), self%inputs, &
                                            size(self%derivatives, 1), self%derivatives)
         do k = 1, size(self%nodes)
            do row = 1, model%n_out
               do which = 1, 2
                  c = self%indices(which, row, k)
                  if (c == 0) cycle
                  constraints%slopes(constraints%first(c):constraints%first(c + 1) - 1) = &
                     (3 - 2*which)*self%derivatives(self%row_start(row):self%row_start(row + 1) - 1, k)
               end do
            end do
            do i = 1, size(model%second%rows)
               associate (entry => derivatives(model%second%rows(i), model%second%columns(i), self%nodes(k)))
                  entry = entry + self%derivatives(size(model%rows) + i, k)
               end associate
            end do
         end do
         if (self%place == as_final_cost) then
            derivatives(model%columns, 0, self%nodes(1)) = self%derivatives(:size(model%rows), 1)
         end if
      end associate
   end subroutine differentiate

   !> Take back the curvature that `differentiate` added, but for that among the entries on which it is positive.
   !> An obstacle's is negative, and without it a step is only more cautious.
   pure subroutine convexify(self, derivatives, changed)
      class(point_rows_t), intent(inout) :: self
      real(wp), intent(inout) :: derivatives(:, 0:, :)
      logical, intent(inout) :: changed
      logical :: is_convex(size(derivatives, 1))
      integer :: k, i

      associate (rows => self%model%second%rows, columns => self%model%second%columns, &
                 added => self%derivatives(size(self%model%rows) + 1:, :))
         do k = 1, merge(size(self%nodes), 0, size(rows) > 0)
            is_convex = .false.
            do i = 1, size(rows)
               if (rows(i) == columns(i)) is_convex(rows(i)) = added(i, k) > 0
            end do
            do i = 1, size(rows)
               if (added(i, k) == 0 .or. (is_convex(rows(i)) .and. is_convex(columns(i)))) cycle
               derivatives(rows(i), columns(i), self%nodes(k)) = derivatives(rows(i), columns(i), &
                  self%nodes(k)) - added(i, k)
               self%derivatives(size(self%model%rows) + i, k) = 0
               changed = .true.
            end do
         end do
      end associate
   end subroutine convexify
end module dynowrap_point_rows
