!> An expression graph that shares common subexpressions and folds constants as it grows.
module dynowrap_graph
   use, intrinsic :: iso_fortran_env, only: int64
   use dynowrap_dispatch, only: sweep_scalar
   use dynowrap_kinds, only: wp
   use dynowrap_operations, only: op_special, op_add, op_constant, op_divide, op_dot, op_equal, op_erf, op_erfc, &
      op_floor, &
                                  op_hypot, op_input, op_less, op_log10, op_lookup, op_multiply, op_negate, op_output, &
                                  op_power, op_quotient, op_remainder, op_select, op_sqrt, op_subtract
   implicit none (type, external)
   private
   public :: operand_count, is_step, operation_value, grow

   integer, parameter, public :: zero = 1, one = 2
   !> Of nodes, and of the factors in all dot products; about a gigabyte together.
   integer, parameter :: max_nodes = 2**24, max_factors = 2**26

   !> Operands precede their users. A constant keeps its bits in a and b; an input has its index in a; a lookup has its
   !> place in `tables` in b and c; a dot product has b pairs from `factors(a)` on, and the addend c.
   type, public :: node_t
      integer :: op, a, b, c
   end type node_t

   type, public :: graph_t
      integer :: size = 0, n_factors = 0
      logical :: too_large = .false.  !! Once set, new nodes are `zero` and the graph is of no use.
      type(node_t), allocatable :: nodes(:)
      integer, allocatable :: factors(:)
      real(wp), allocatable :: tables(:)
      integer, allocatable, private :: slots(:)
   contains
      procedure, non_overridable :: start, input, constant, literal, is_constant, value_of
      procedure, non_overridable :: apply, add, subtract, multiply, divide, negate, choose, dot
      procedure, non_overridable :: mark_operands, copy_from
   end type graph_t
contains
   !> How many of a, b and c are nodes. Dot products are a case of their own.
   elemental integer function operand_count(op)
      integer, intent(in) :: op

      select case (op)
      case (op_add:op_equal, op_hypot:op_quotient)
         operand_count = 2
      case (op_negate:op_erf, op_lookup, op_erfc:op_log10)
         operand_count = 1
      case (op_select, op_remainder, op_special)
         operand_count = 3
      case default
         operand_count = 0
      end select
   end function operand_count

   !> Whether an operation is constant between its jumps: a comparison, a floor or a lookup.
   elemental logical function is_step(op)
      integer, intent(in) :: op

      is_step = (op >= op_less .and. op <= op_equal) .or. op == op_floor .or. op == op_lookup
   end function is_step

   !> What a tape computes for an operation on numbers, other than a lookup.
   real(wp) function operation_value(op, a, b, c)
      integer, intent(in) :: op
      real(wp), intent(in) :: a, b, c
      real(wp) :: registers(4), found(1), unused(1)
      integer :: code(10)

      code = [op, 4, 1, 2, 3, op_output, 1, 4, 0, 0]
      registers = [a, b, c, 0.0_wp]
      unused = 0
      found = 0
      call sweep_scalar(size(code), code, 1, unused, size(registers), registers, 1, 1, unused, 1, found)
      operation_value = found(1)
   end function operation_value

   !> Make room for `needed` entries, keeping those present.
   subroutine grow(array, needed, failed)
      integer, allocatable, intent(inout) :: array(:)
      integer, intent(in) :: needed
      logical, intent(inout) :: failed
      integer, allocatable :: larger(:)
      integer :: error

      if (needed <= size(array)) return
      error = 1
      if (needed <= max_factors) allocate (larger(min(max(needed, 3*size(array)), max_factors)), stat=error)
      failed = failed .or. error /= 0
      if (error /= 0) return
      larger(:size(array)) = array
      call move_alloc(larger, array)
   end subroutine grow

   subroutine start(self, tables)
      class(graph_t), intent(out) :: self
      real(wp), intent(in) :: tables(:)  !! What lookups refer to.
      integer :: node

      self%tables = tables
      allocate (self%nodes(256), self%factors(0))
      allocate (self%slots(0:511), source=0)
      node = self%constant(0.0_wp)
      node = self%constant(1.0_wp)
   end subroutine start

   pure integer function first_slot(node, mask)
      type(node_t), intent(in) :: node
      integer, intent(in) :: mask

      first_slot = int(iand(shiftr(node%op*40503_int64 + node%a*1540483477_int64 + node%b*668265263_int64 &
                                   + node%c*374761393_int64, 13), int(mask, int64)))
      first_slot = iand(ieor(first_slot, shiftr(node%b, 18)), mask)
   end function first_slot

   !> The number of the node, which is added unless the graph has it.
   integer function intern(self, node) result(found)
      type(graph_t), intent(inout) :: self
      type(node_t), intent(in) :: node
      integer :: slot, mask

      if (self%size == size(self%nodes)) call enlarge(self)
      found = zero
      if (self%too_large) return
      if (node%op /= op_dot) then
         mask = ubound(self%slots, 1)
         slot = first_slot(node, mask)
         do
            found = self%slots(slot)
            if (found == 0) exit
            associate (known => self%nodes(found))
               if (known%a == node%a .and. known%b == node%b .and. known%op == node%op .and. known%c == node%c) return
            end associate
            slot = iand(slot + 1, mask)
         end do
         self%slots(slot) = self%size + 1
      end if
      self%size = self%size + 1
      self%nodes(self%size) = node
      found = self%size
   end function intern

   subroutine enlarge(self)
      type(graph_t), intent(inout) :: self
      type(node_t), allocatable :: nodes(:)
      integer, allocatable :: slots(:)
      integer :: error, k, slot, mask

      error = 1
      mask = 8*self%size - 1
      if (self%size < max_nodes .and. .not. self%too_large) allocate (nodes(4*self%size), stat=error)
      if (error == 0) allocate (slots(0:mask), source=0, stat=error)
      self%too_large = error /= 0
      if (self%too_large) return
      nodes(:self%size) = self%nodes
      do k = 1, self%size
         if (nodes(k)%op == op_dot) cycle
         slot = first_slot(nodes(k), mask)
         do while (slots(slot) /= 0)
            slot = iand(slot + 1, mask)
         end do
         slots(slot) = k
      end do
      call move_alloc(nodes, self%nodes)
      call move_alloc(slots, self%slots)
   end subroutine enlarge

   integer function input(self, index)
      class(graph_t), intent(inout) :: self
      integer, intent(in) :: index

      input = intern(self, node_t(op_input, index, 0, 0))
   end function input

   integer function constant(self, value)
      class(graph_t), intent(inout) :: self
      real(wp), intent(in) :: value
      integer :: bits(2)

      bits = 0
      if (value /= 0) bits = transfer(value, bits)
      constant = intern(self, node_t(op_constant, bits(1), bits(2), 0))
   end function constant

   !> A constant that no rule simplifies away. Unlike `zero`, it has a sign, and its product with NaN is NaN.
   integer function literal(self, value)
      class(graph_t), intent(inout) :: self
      real(wp), intent(in) :: value
      integer :: bits(2)

      bits = transfer(value, bits)
      literal = intern(self, node_t(op_constant, bits(1), bits(2), 1))
   end function literal

   pure logical function is_constant(self, node)
      class(graph_t), intent(in) :: self
      integer, intent(in) :: node

      is_constant = self%nodes(node)%op == op_constant
   end function is_constant

   pure real(wp) function value_of(self, node)
      class(graph_t), intent(in) :: self
      integer, intent(in) :: node

      value_of = transfer([self%nodes(node)%a, self%nodes(node)%b], value_of)
   end function value_of

   !> Any operation on nodes but the dot product.
   recursive integer function apply(self, op, a, b, c) result(node)
      class(graph_t), intent(inout) :: self
      integer, value :: op, a
      integer, intent(in), optional :: b, c

      select case (op)
      case (op_add)
         node = self%add(a, b)
      case (op_subtract)
         node = self%subtract(a, b)
      case (op_multiply)
         node = self%multiply(a, b)
      case (op_divide)
         node = self%divide(a, b)
      case (op_power)
         node = power(self, a, b)
      case (op_negate)
         node = self%negate(a)
      case (op_select)
         node = self%choose(a, b, c)
      case (op_lookup, op_remainder, op_special)
         node = intern(self, node_t(op, a, b, c))
      case default
         if (operand_count(op) == 1) then
            node = fold_or_intern(self, op, a, zero)
         else
            node = fold_or_intern(self, op, a, b)
         end if
      end select
   end function apply

   integer function fold_or_intern(self, op, a, b) result(node)
      type(graph_t), intent(inout) :: self
      integer, value :: op, a, b

      if (self%is_constant(a) .and. self%is_constant(b)) then
         node = self%constant(operation_value(op, self%value_of(a), self%value_of(b), 0.0_wp))
      else
         node = intern(self, node_t(op, a, b, 0))
      end if
   end function fold_or_intern

   recursive integer function add(self, a, b) result(node)
      class(graph_t), intent(inout) :: self
      integer, value :: a, b

      if (a == zero .or. b == zero) then
         node = max(a, b)
      else if (self%nodes(b)%op == op_negate) then
         node = self%subtract(a, self%nodes(b)%a)
      else if (self%nodes(a)%op == op_negate) then
         node = self%subtract(b, self%nodes(a)%a)
      else
         node = fold_or_intern(self, op_add, min(a, b), max(a, b))
      end if
   end function add

   recursive integer function subtract(self, a, b) result(node)
      class(graph_t), intent(inout) :: self
      integer, value :: a, b

      if (b == zero) then
         node = a
      else if (a == zero) then
         node = self%negate(b)
      else if (self%nodes(b)%op == op_negate) then
         node = self%add(a, self%nodes(b)%a)
      else
         node = fold_or_intern(self, op_subtract, a, b)
      end if
   end function subtract

   !> Signs move outwards, where sums absorb them.
   recursive integer function multiply(self, a, b) result(node)
      class(graph_t), intent(inout) :: self
      integer, value :: a, b

      if (a == zero .or. b == zero) then
         node = zero
      else if (a == one .or. b == one) then
         node = max(a, b)
      else if (self%nodes(a)%op == op_negate) then
         node = self%multiply(self%nodes(a)%a, b)
         node = self%negate(node)
      else if (self%nodes(b)%op == op_negate) then
         node = self%multiply(a, self%nodes(b)%a)
         node = self%negate(node)
      else
         node = fold_or_intern(self, op_multiply, min(a, b), max(a, b))
      end if
   end function multiply

   integer function divide(self, a, b) result(node)
      class(graph_t), intent(inout) :: self
      integer, value :: a, b

      node = a
      if (b /= one) node = fold_or_intern(self, op_divide, a, b)
   end function divide

   integer function negate(self, a) result(node)
      class(graph_t), intent(inout) :: self
      integer, value :: a

      if (self%nodes(a)%op == op_negate) then
         node = self%nodes(a)%a
      else
         node = fold_or_intern(self, op_negate, a, zero)
      end if
   end function negate

   !> Small whole and half powers become products and a root.
   recursive integer function power(self, a, b) result(node)
      type(graph_t), intent(inout) :: self
      integer, value :: a, b
      real(wp) :: exponent
      integer :: left, square

      exponent = huge(exponent)
      if (self%is_constant(b)) exponent = self%value_of(b)
      if (.not. (abs(exponent) <= 64 .and. 2*exponent == aint(2*exponent))) then
         node = fold_or_intern(self, op_power, a, b)
         return
      end if
      node = one
      if (exponent /= aint(exponent)) node = fold_or_intern(self, op_sqrt, a, zero)
      left = int(abs(exponent))
      square = a
      do while (left > 0)
         if (btest(left, 0)) node = self%multiply(node, square)
         left = shiftr(left, 1)
         if (left > 0) square = self%multiply(square, square)
      end do
      if (exponent < 0) node = self%divide(one, node)
   end function power

   integer function choose(self, condition, if_true, if_false) result(node)
      class(graph_t), intent(inout) :: self
      integer, value :: condition, if_true, if_false

      if (if_true == if_false) then
         node = if_true
      else if (self%is_constant(condition)) then
         node = merge(if_false, if_true, self%value_of(condition) == 0)
      else
         node = intern(self, node_t(op_select, condition, if_true, if_false))
      end if
   end function choose

   !> addend + sum(left*right), as one node that accumulates without storing. It cannot be differentiated.
   integer function dot(self, left, right, addend) result(node)
      class(graph_t), intent(inout) :: self
      integer, intent(in) :: left(:), right(:)
      integer, value :: addend
      integer :: k, last, first

      node = zero
      first = self%n_factors + 1
      call grow(self%factors, self%n_factors + 2*size(left), self%too_large)
      if (self%too_large) return
      last = self%n_factors
      do k = 1, size(left)
         if (left(k) == zero .or. right(k) == zero) cycle
         if (addend == zero .and. (left(k) == one .or. right(k) == one)) then
            addend = max(left(k), right(k))
            cycle
         end if
         self%factors(last + 1) = left(k)
         self%factors(last + 2) = right(k)
         last = last + 2
      end do
      if (last < first) then
         node = addend
      else if (last == first + 1) then
         node = self%multiply(self%factors(first), self%factors(last))
         node = self%add(node, addend)
      else
         self%n_factors = last
         node = intern(self, node_t(op_dot, first, (last - first + 1)/2, addend))
      end if
   end function dot

   !> Add to `uses` one for each use by a node that is itself in use.
   pure subroutine mark_operands(self, uses)
      class(graph_t), intent(in) :: self
      integer, intent(inout) :: uses(:)
      integer :: k, i, operands

      do k = size(uses), 1, -1
         if (uses(k) == 0) cycle
         associate (node => self%nodes(k))
            operands = operand_count(node%op)
            if (operands >= 1) uses(node%a) = uses(node%a) + 1
            if (operands >= 2) uses(node%b) = uses(node%b) + 1
            if (operands == 3 .or. node%op == op_dot) uses(node%c) = uses(node%c) + 1
            if (node%op /= op_dot) cycle
            do i = node%a, node%a + 2*node%b - 1
               uses(self%factors(i)) = uses(self%factors(i)) + 1
            end do
         end associate
      end do
   end subroutine mark_operands

   !> Rebuild the `wanted` nodes of a graph with the same tables and no dot products, on other inputs.
   function copy_from(self, source, inputs, wanted) result(copies)
      class(graph_t), intent(inout) :: self
      type(graph_t), intent(in) :: source
      integer, intent(in) :: inputs(:), wanted(:)
      integer :: copies(size(wanted))
      integer :: image(max(maxval(wanted), zero)), k, operands

      image = 0
      do k = 1, size(wanted)
         image(wanted(k)) = 1
      end do
      call source%mark_operands(image)
      do k = 1, size(image)
         if (image(k) == 0) cycle
         associate (node => source%nodes(k))
            operands = operand_count(node%op)
            if (node%op == op_input) then
               image(k) = inputs(node%a)
            else if (operands == 0) then
               image(k) = intern(self, node)
            else if (operands == 1) then
               image(k) = self%apply(node%op, image(node%a), node%b, node%c)
            else
               image(k) = self%apply(node%op, image(node%a), image(node%b), image(max(node%c, zero)))
            end if
         end associate
      end do
      copies = image(wanted)
   end function copy_from
end module dynowrap_graph
