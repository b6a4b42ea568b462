!> Sparse first and second derivatives, as further nodes of a graph.
!>
!> Both are taken in forward mode, where the derivative of a choice is a choice of derivatives. In reverse mode a NaN on
!> the side not taken would get through, multiplied by zero.
module dynowrap_derivatives
   use dynowrap_graph, only: graph_t, node_t, grow, one, operand_count, zero
   use dynowrap_kinds, only: wp
   use dynowrap_operations, only: op_special, op_abs, op_acos, op_acosh, op_add, op_asin, op_asinh, op_atan, &
      op_atan2, op_atanh, &
                                  op_cos, op_cosh, op_divide, op_equal, op_erf, op_exp, op_expm1, op_floor, op_input, &
                                  op_less, op_less_equal, op_log, op_log1p, op_lookup, op_maximum, op_minimum, &
                                  op_multiply, op_negate, op_power, op_select, op_sin, op_sinh, op_sqrt, op_subtract, &
                                  op_tan, op_tanh, op_cbrt, op_erfc, op_hypot, op_log10, op_log2, op_or_else, &
                                  op_quotient, op_remainder
   use dynowrap_special_functions, only: family_gamma, family_j, family_k, family_polygamma, family_scaled_i, &
      family_scaled_k, family_y
   implicit none (type, external)
   private
   public :: jacobian_of, hessian_of

   !> Keeps the slope of a root finite at zero, so that v*norm(v) has the derivative 0 there and not NaN.
   real(wp), parameter :: root_floor = 1.0e-50_wp

   !> A sparse matrix of nodes, ordered by row and then by column.
   type, public :: pattern_t
      integer, allocatable :: rows(:), columns(:), nodes(:)
   end type pattern_t
contains
   !> The derivatives of `outputs` by the inputs that vary.
   subroutine jacobian_of(graph, outputs, varies, jacobian)
      type(graph_t), intent(inout) :: graph
      integer, intent(in) :: outputs(:)
      logical, intent(in) :: varies(:)  !! Inputs past its end do not.
      type(pattern_t), intent(out) :: jacobian
      integer :: first(max(maxval(outputs), zero) + 1), uses(size(first) - 1)
      integer, allocatable :: columns(:), slopes(:)
      integer :: k, filled

      uses = 0
      do k = 1, size(outputs)
         uses(outputs(k)) = 1
      end do
      call graph%mark_operands(uses)
      allocate (columns(256), slopes(256))
      filled = 0
      first(1) = 1
      do k = 1, size(uses)
         call grow(columns, filled + size(varies), graph%too_large)
         call grow(slopes, filled + size(varies), graph%too_large)
         if (graph%too_large) uses(k) = 0
         if (uses(k) /= 0) call append_gradient(graph, k, varies, first, columns, slopes, filled)
         first(k + 1) = filled + 1
      end do
      call gather_rows(outputs, first, columns, slopes, jacobian, graph%too_large)
   end subroutine jacobian_of

   subroutine gather_rows(outputs, first, columns, slopes, jacobian, too_large)
      integer, intent(in) :: outputs(:), first(:), columns(:), slopes(:)
      type(pattern_t), intent(inout) :: jacobian
      logical, intent(inout) :: too_large
      integer :: entries, k, i

      allocate (jacobian%rows(0), jacobian%columns(0), jacobian%nodes(0))
      entries = int(min(sum(real(first(outputs + 1) - first(outputs), wp)), real(huge(entries), wp)))
      call grow(jacobian%rows, entries, too_large)
      call grow(jacobian%columns, entries, too_large)
      call grow(jacobian%nodes, entries, too_large)
      if (too_large) then
         jacobian = pattern_t([integer ::], [integer ::], [integer ::])
         return
      end if
      entries = 0
      do k = 1, size(outputs)
         do i = first(outputs(k)), first(outputs(k) + 1) - 1
            entries = entries + 1
            jacobian%rows(entries) = k
            jacobian%columns(entries) = columns(i)
            jacobian%nodes(entries) = slopes(i)
         end do
      end do
   end subroutine gather_rows

   !> Merge the sorted gradients of a node's operands by the chain rule.
   subroutine append_gradient(graph, k, varies, first, columns, slopes, filled)
      type(graph_t), intent(inout) :: graph
      integer, intent(in) :: k, first(:)
      logical, intent(in) :: varies(:)
      integer, intent(inout) :: columns(:), slopes(:), filled
      type(node_t) :: node
      integer :: operands(2), at(2), past(2), heads(2), factors(2), parts(2), condition, side, slope

      node = graph%nodes(k)
      select case (node%op)
      case (op_input)
         if (node%a > size(varies)) return
         if (.not. varies(node%a)) return
         filled = filled + 1
         columns(filled) = node%a
         slopes(filled) = one
         return
      case (op_less, op_less_equal, op_equal, op_floor, op_lookup)
         return
      case (op_select)
         operands = [node%b, node%c]
      case default
         if (operand_count(node%op) == 0) return
         operands = [node%a, node%b]
      end select
      at = first(operands)
      past = first(operands + 1)
      if (all(at == past)) return
      call local_slopes(graph, k, at < past, factors, condition)
      do while (any(at < past))
         do side = 1, 2
            heads(side) = huge(heads)
            if (at(side) < past(side)) heads(side) = columns(at(side))
         end do
         do side = 1, 2
            parts(side) = zero
            if (heads(side) /= minval(heads)) cycle
            parts(side) = graph%multiply(factors(side), slopes(at(side)))
            at(side) = at(side) + 1
         end do
         if (condition /= 0) then
            slope = graph%choose(condition, parts(1), parts(2))
         else if (node%op == op_subtract) then
            slope = graph%subtract(parts(1), parts(2))
         else
            slope = graph%add(parts(1), parts(2))
         end if
         if (slope == zero) cycle
         filled = filled + 1
         columns(filled) = minval(heads)
         slopes(filled) = slope
      end do
   end subroutine append_gradient

   !> The partial derivatives of node k by its two operands, or the condition that chooses between them.
   subroutine local_slopes(graph, k, needed, factors, condition)
      type(graph_t), intent(inout) :: graph
      integer, intent(in) :: k
      logical, intent(in) :: needed(2)
      integer, intent(out) :: factors(2), condition
      type(node_t) :: node
      integer :: shared, other, side

      node = graph%nodes(k)
      factors = one
      condition = 0
      select case (node%op)
      case (op_add, op_subtract)
      case (op_multiply)
         factors = [node%b, node%a]
         do side = 1, 2
            if (.not. graph%is_constant(factors(side))) cycle
            if (graph%value_of(factors(side)) == 0) factors(side) = zero  ! A literal zero would fill the Jacobian.
         end do
      case (op_remainder)
         factors(2) = graph%negate(node%c)
      case (op_special)
         factors(1) = special_slope(graph, node%a, nint(graph%value_of(node%b)), nint(graph%value_of(node%c)), k)
      case (op_hypot)
         ! Zero at the origin, so that drag, v |v|, has a derivative at rest.
         shared = graph%apply(op_equal, k, zero)
         other = graph%divide(node%a, k)
         factors(1) = graph%choose(shared, zero, other)
         other = graph%divide(node%b, k)
         factors(2) = graph%choose(shared, zero, other)
      case (op_or_else)
         condition = graph%apply(op_equal, node%a, node%a)
      case (op_divide, op_quotient)
         factors(1) = graph%divide(one, node%b)
         if (needed(2)) factors(2) = graph%negate(graph%multiply(k, factors(1)))
      case (op_power)
         shared = graph%add(node%a, graph%constant(root_floor**2))
         other = graph%apply(op_power, shared, graph%subtract(node%b, one))
         factors(1) = graph%multiply(node%b, other)
         if (needed(2)) factors(2) = graph%multiply(k, graph%apply(op_log, shared))
      case (op_atan2)
         shared = graph%multiply(node%a, node%a)
         shared = graph%add(shared, graph%multiply(node%b, node%b))
         factors(1) = graph%divide(node%b, shared)
         factors(2) = graph%negate(graph%divide(node%a, shared))
      case (op_minimum)
         condition = graph%apply(op_less_equal, node%a, node%b)
      case (op_maximum)
         condition = graph%apply(op_less_equal, node%b, node%a)
      case (op_select)
         condition = node%a
      case default
         factors(1) = elementary_slope(graph, node%op, node%a, k)
      end select
   end subroutine local_slopes

   !> dy/dx for y = op(x).
   integer function elementary_slope(graph, op, x, y) result(slope)
      type(graph_t), intent(inout) :: graph
      integer, intent(in) :: op, x, y
      integer :: part

      select case (op)
      case (op_negate)
         slope = graph%negate(one)
      case (op_abs)
         part = graph%apply(op_less, x, zero)
         slope = graph%choose(part, graph%negate(one), one)
      case (op_sqrt)
         part = graph%add(y, graph%constant(root_floor))
         slope = graph%divide(graph%constant(0.5_wp), part)
      case (op_exp)
         slope = y
      case (op_expm1)
         slope = graph%apply(op_exp, x)
      case (op_log)
         slope = graph%divide(one, x)
      case (op_log2, op_log10)
         slope = graph%divide(graph%constant(1/log(merge(2.0_wp, 10.0_wp, op == op_log2))), x)
      case (op_cbrt)
         part = graph%multiply(y, y)
         part = graph%add(part, graph%constant(root_floor))
         slope = graph%divide(graph%constant(1/3.0_wp), part)
      case (op_log1p)
         slope = graph%divide(one, graph%add(one, x))
      case (op_sin)
         slope = graph%apply(op_cos, x)
      case (op_cos)
         slope = graph%negate(graph%apply(op_sin, x))
      case (op_tan)
         slope = graph%add(one, graph%multiply(y, y))
      case (op_sinh)
         slope = graph%apply(op_cosh, x)
      case (op_cosh)
         slope = graph%apply(op_sinh, x)
      case (op_tanh)
         slope = graph%subtract(one, graph%multiply(y, y))
      case (op_erf, op_erfc)
         part = graph%apply(op_exp, graph%negate(graph%multiply(x, x)))
         slope = graph%multiply(graph%constant(2/sqrt(acos(-1.0_wp))), part)
         if (op == op_erfc) slope = graph%negate(slope)
      case (op_atan, op_asinh)
         slope = graph%add(one, graph%multiply(x, x))
         if (op == op_asinh) slope = graph%apply(op_sqrt, slope)
         slope = graph%divide(one, slope)
      case (op_asin, op_acos, op_acosh, op_atanh)
         slope = graph%subtract(one, graph%multiply(x, x))
         if (op == op_acosh) slope = graph%negate(slope)
         if (op /= op_atanh) slope = graph%apply(op_sqrt, slope)
         slope = graph%divide(one, slope)
         if (op == op_acos) slope = graph%negate(slope)
      case default
         slope = zero
      end select
   end function elementary_slope

   !> dy/dx for a special function y of x. Those of Bessel follow from their neighbours (DLMF 10.6.1 and 10.29.1).
   integer function special_slope(graph, x, order, family, y) result(slope)
      type(graph_t), intent(inout) :: graph
      integer, intent(in) :: x, order, family, y
      integer :: below, above, part

      if (family == family_gamma .or. family == family_polygamma) then
         slope = special(merge(0, order + 1, family == family_gamma), family_polygamma)
         if (family == family_gamma) slope = graph%multiply(y, slope)
         return
      end if
      below = special(order - 1, family)
      above = special(order + 1, family)
      slope = graph%apply(merge(op_subtract, op_add, family == family_j .or. family == family_y), below, above)
      part = graph%constant(merge(-0.5_wp, 0.5_wp, family == family_k .or. family == family_scaled_k))
      slope = graph%multiply(part, slope)
      if (family == family_scaled_k) slope = graph%add(slope, y)
      if (family == family_scaled_i) then
         part = elementary_slope(graph, op_abs, x, zero)
         part = graph%multiply(part, y)
         slope = graph%subtract(slope, part)
      end if
   contains
      integer function special(its_order, its_family)
         integer, intent(in) :: its_order, its_family
         integer :: constants(2)

         constants(1) = graph%constant(real(its_order, wp))
         constants(2) = graph%constant(real(its_family, wp))
         special = graph%apply(op_special, x, constants(1), constants(2))
      end function special
   end function special_slope

   !> The lower triangle of the Hessian of sum(weights*outputs), given the outputs' Jacobian.
   subroutine hessian_of(graph, jacobian, weights, varies, hessian)
      type(graph_t), intent(inout) :: graph
      type(pattern_t), intent(in) :: jacobian
      integer, intent(in) :: weights(:)
      logical, intent(in) :: varies(:)
      type(pattern_t), intent(out) :: hessian
      integer :: gradient(size(varies)), k
      logical, allocatable :: lower(:)

      gradient = zero
      do k = 1, size(jacobian%nodes)
         associate (total => gradient(jacobian%columns(k)))
            total = graph%add(total, graph%multiply(weights(jacobian%rows(k)), jacobian%nodes(k)))
         end associate
      end do
      call jacobian_of(graph, gradient, varies, hessian)
      lower = hessian%columns <= hessian%rows
      hessian%rows = pack(hessian%rows, lower)
      hessian%columns = pack(hessian%columns, lower)
      hessian%nodes = pack(hessian%nodes, lower)
   end subroutine hessian_of
end module dynowrap_derivatives
