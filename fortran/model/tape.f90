!> Chosen nodes of a graph, laid out as instructions on reused registers.
module dynowrap_tape
   use, intrinsic :: iso_c_binding, only: c_intptr_t, c_loc
   use dynowrap_dispatch, only: kernels, kernels_t, lanes, sweep_scalar
   use dynowrap_graph, only: graph_t, node_t, is_step, operand_count, zero
   use dynowrap_kinds, only: wp
   use dynowrap_operations, only: op_add, op_constant, op_dot, op_input, op_lookup, op_multiply, op_multiply_add, &
                                  op_multiply_subtract, op_output, op_subtract, op_subtract_product
   use dynowrap_status, only: status_ok, status_too_large
   implicit none (type, external)
   private

   integer, parameter :: instruction_length = 5, doubles_per_cache_line = 8

   type, public :: tape_t
      private
      integer, public :: length = 0
      integer :: n_registers = 0, aligned = 1
      integer, allocatable :: code(:)
      real(wp), allocatable :: tables(:), registers(:), lane_registers(:)
      type(kernels_t) :: kernels
   contains
      procedure, non_overridable :: lay_out, is_ready, run, run_many
   end type tape_t

   !> The state of one layout.
   type :: layout_t
      integer, allocatable :: uses(:), register(:), free(:), first_output(:), next_output(:)
      !> Nonzero where a step depends on the node. Fused, 0.1*10 - 1 > 0 would hold, against the plain function.
      integer, allocatable :: tested(:)
      integer :: n_free = 0
   end type layout_t
contains
   pure logical function is_ready(self)
      class(tape_t), intent(in) :: self

      is_ready = allocated(self%registers)
   end function is_ready

   subroutine lay_out(self, graph, outputs, wide, status)
      class(tape_t), target, intent(out) :: self
      type(graph_t), intent(in) :: graph
      integer, intent(in) :: outputs(:)  !! The place of an entry 0 is left as it is in the output array.
      logical, intent(in) :: wide        !! Whether `run_many` is wanted.
      integer, intent(out) :: status
      type(layout_t) :: layout
      integer :: k, n, error, n_constants

      status = status_too_large
      if (graph%too_large) return
      n = max(maxval(outputs), zero)
      allocate (layout%uses(n), source=0, stat=error)
      if (error == 0) allocate (layout%register(n), source=0, stat=error)
      if (error == 0) allocate (layout%first_output(n), source=0, stat=error)
      if (error == 0) allocate (layout%tested(n), source=0, stat=error)
      if (error == 0) allocate (layout%free(n), stat=error)
      if (error == 0) allocate (layout%next_output(size(outputs)), stat=error)
      if (error /= 0) return
      do k = 1, size(outputs)
         if (outputs(k) == 0) cycle
         layout%uses(outputs(k)) = layout%uses(outputs(k)) + 1
         layout%next_output(k) = layout%first_output(outputs(k))
         layout%first_output(outputs(k)) = k
      end do
      call graph%mark_operands(layout%uses)
      where (layout%uses /= 0 .and. is_step(graph%nodes(:n)%op)) layout%tested = 1
      call graph%mark_operands(layout%tested)
      allocate (self%code(instruction_length*(count(layout%uses /= 0) + count(outputs /= 0)) + graph%n_factors), &
                stat=error)
      if (error /= 0) return

      n_constants = 0
      do k = 1, n
         if (layout%uses(k) == 0 .or. graph%nodes(k)%op /= op_constant) cycle
         n_constants = n_constants + 1
         layout%register(k) = n_constants
      end do
      self%n_registers = n_constants
      call schedule(self, graph, layout)

      self%tables = graph%tables
      if (wide) allocate (self%lane_registers(lanes*self%n_registers + doubles_per_cache_line), stat=error)
      if (error == 0) allocate (self%registers(self%n_registers), source=0.0_wp, stat=error)
      if (error /= 0) return
      do k = 1, n
         if (layout%register(k) == 0 .or. layout%register(k) > n_constants) cycle
         self%registers(layout%register(k)) = graph%value_of(k)
      end do
      if (wide) call prepare_lanes(self, n_constants)
      status = status_ok
   end subroutine lay_out

   subroutine prepare_lanes(self, n_constants)
      type(tape_t), target, intent(inout) :: self
      integer, intent(in) :: n_constants
      integer(c_intptr_t) :: address
      integer :: k

      address = transfer(c_loc(self%lane_registers), address)
      self%aligned = 1 + int(modulo(-address/8, int(doubles_per_cache_line, c_intptr_t)))
      do k = 1, n_constants
         self%lane_registers(self%aligned + lanes*(k - 1):self%aligned + lanes*k - 1) = self%registers(k)
      end do
      self%kernels = kernels()
   end subroutine prepare_lanes

   !> Emit the nodes in order. A product with one use waits for it, in the hope of fusing with a sum.
   subroutine schedule(self, graph, layout)
      type(tape_t), intent(inout) :: self
      type(graph_t), intent(in) :: graph
      type(layout_t), intent(inout) :: layout
      integer :: k, place

      do k = 1, size(layout%uses)
         if (layout%uses(k) == 0) cycle
         if (layout%first_output(k) == 0) then
            if (graph%nodes(k)%op == op_input) cycle
            if (is_fusable(graph, layout, k)) cycle
         end if
         call emit(self, graph, layout, k)
         place = layout%first_output(k)
         do while (place /= 0)
            call append(self, op_output, place, layout%register(k), 0, 0)
            call release(graph, layout, k)
            place = layout%next_output(place)
         end do
      end do
   end subroutine schedule

   !> A product of computed operands, with one use, that is not on the tape yet.
   pure logical function is_fusable(graph, layout, k)
      type(graph_t), intent(in) :: graph
      type(layout_t), intent(in) :: layout
      integer, intent(in) :: k

      associate (node => graph%nodes(k))
         is_fusable = node%op == op_multiply .and. layout%uses(k) == 1 .and. layout%register(k) == 0
         ! Otherwise a long chain of products would all wait, and `emit` would recurse as deep.
         if (is_fusable) is_fusable = .not. (waits(node%a) .or. waits(node%b))
      end associate
   contains
      pure logical function waits(operand)
         integer, intent(in) :: operand

         waits = layout%register(operand) == 0 .and. graph%nodes(operand)%op /= op_input
      end function waits
   end function is_fusable

   !> Put node k on the tape, after any operands that waited.
   recursive subroutine emit(self, graph, layout, k)
      type(tape_t), intent(inout) :: self
      type(graph_t), intent(in) :: graph
      type(layout_t), intent(inout) :: layout
      integer, value :: k
      type(node_t) :: node
      integer :: operands(3), fields(3), n, i

      if (layout%register(k) /= 0) return
      node = fused(graph, layout, k)
      if (node%op == op_dot) then
         call emit_dot(self, graph, layout, k)
         return
      end if
      n = merge(3, operand_count(node%op), node%op >= op_multiply_add)
      operands = [node%a, node%b, node%c]
      fields = merge(operands, 0, node%op == op_lookup .or. node%op == op_input)
      do i = 1, n
         if (layout%register(operands(i)) == 0) call emit(self, graph, layout, operands(i))
         fields(i) = layout%register(operands(i))
      end do
      do i = 1, n
         call release(graph, layout, operands(i))
      end do
      call claim(self, layout, k)
      call append(self, node%op, layout%register(k), fields(1), fields(2), fields(3))
   end subroutine emit

   pure type(node_t) function fused(graph, layout, k) result(node)
      type(graph_t), intent(in) :: graph
      type(layout_t), intent(in) :: layout
      integer, intent(in) :: k

      node = graph%nodes(k)
      if (node%op /= op_add .and. node%op /= op_subtract) return
      if (layout%tested(k) /= 0) return
      if (is_fusable(graph, layout, node%b)) then
         node = node_t(merge(op_multiply_add, op_subtract_product, node%op == op_add), &
                       graph%nodes(node%b)%a, graph%nodes(node%b)%b, node%a)
      else if (is_fusable(graph, layout, node%a)) then
         node = node_t(merge(op_multiply_add, op_multiply_subtract, node%op == op_add), &
                       graph%nodes(node%a)%a, graph%nodes(node%a)%b, node%b)
      end if
   end function fused

   recursive subroutine emit_dot(self, graph, layout, k)
      type(tape_t), intent(inout) :: self
      type(graph_t), intent(in) :: graph
      type(layout_t), intent(inout) :: layout
      integer, intent(in) :: k
      integer :: i, head

      associate (node => graph%nodes(k), factors => graph%factors(graph%nodes(k)%a:))
         call emit(self, graph, layout, node%c)
         do i = 1, 2*node%b
            if (layout%register(factors(i)) == 0) call emit(self, graph, layout, factors(i))
         end do
         head = self%length
         call append(self, op_dot, 0, 0, node%b, layout%register(node%c))
         call release(graph, layout, node%c)
         do i = 1, 2*node%b
            self%code(self%length + i) = layout%register(factors(i))
            call release(graph, layout, factors(i))
         end do
         self%length = self%length + 2*node%b
      end associate
      call claim(self, layout, k)
      self%code(head + 2) = layout%register(k)
   end subroutine emit_dot

   pure subroutine append(self, op, result, a, b, c)
      type(tape_t), intent(inout) :: self
      integer, value :: op, result, a, b, c

      self%code(self%length + 1:self%length + instruction_length) = [op, result, a, b, c]
      self%length = self%length + instruction_length
   end subroutine append

   !> The register freed last is taken first, being the likeliest to be in the cache.
   pure subroutine claim(self, layout, k)
      type(tape_t), intent(inout) :: self
      type(layout_t), intent(inout) :: layout
      integer, intent(in) :: k

      if (layout%n_free > 0) then
         layout%register(k) = layout%free(layout%n_free)
         layout%n_free = layout%n_free - 1
      else
         self%n_registers = self%n_registers + 1
         layout%register(k) = self%n_registers
      end if
   end subroutine claim

   pure subroutine release(graph, layout, k)
      type(graph_t), intent(in) :: graph
      type(layout_t), intent(inout) :: layout
      integer, intent(in) :: k

      layout%uses(k) = layout%uses(k) - 1
      if (layout%uses(k) > 0) return
      if (graph%nodes(k)%op == op_constant) return
      layout%n_free = layout%n_free + 1
      layout%free(layout%n_free) = layout%register(k)
   end subroutine release

   subroutine run(self, input, output)
      class(tape_t), intent(inout) :: self
      real(wp), intent(in) :: input(:)
      real(wp), intent(inout) :: output(:)

      call sweep_scalar(self%length, self%code, size(self%tables), self%tables, self%n_registers, self%registers, &
                        1, size(input), input, size(output), output)
   end subroutine run

   !> One evaluation for each column.
   subroutine run_many(self, n_columns, n_in, input, n_out, output)
      class(tape_t), intent(inout) :: self
      integer, intent(in) :: n_columns, n_in, n_out
      real(wp), intent(in) :: input(n_in, n_columns)
      real(wp), intent(inout) :: output(n_out, n_columns)
      integer :: first, last

      do first = 1, n_columns, lanes
         last = min(first + lanes - 1, n_columns)
         if (last == first) then
            call self%run(input(:, first), output(:, first))
         else
            call self%kernels%sweep(self%length, self%code, size(self%tables), self%tables, self%n_registers, &
                                    self%lane_registers(self%aligned:), last - first + 1, n_in, input(:, first:last), &
                                    n_out, output(:, first:last))
         end if
      end do
   end subroutine run_many
end module dynowrap_tape
