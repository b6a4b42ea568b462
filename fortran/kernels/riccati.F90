!> The Riccati recursion for a quadratic program over a chain of nodes.
!>
!> Each node has its own size, and `stage_t` says how its entries depend on the node before. Its free entries are
!> eliminated one at a time, so a pivot that is not positive shows at once that the reduced Hessian is not positive
!> definite. Columns are padded with zeros to `ld`, a multiple of 8.
!> A mapped entry may be elastic: it can then miss the map by v at the price v**2/(2*compliance), and v is eliminated in
!> the same way.
!> A second build fixes `ld` at 8, which turns the loops of small problems into single vector operations.
#ifndef LEADING
#define LEADING most%ld
#endif
module dynowrap_riccati
   use, intrinsic :: iso_c_binding, only: c_int, wp => c_double
   use dynowrap_stages, only: extents_t, stage_t
   implicit none (type, external)
   private
   public :: factor, solve, add_lower_product

   integer, parameter :: chunk = 8
contains
   subroutine factor(most, stages, free, derivatives, variables, least_pivots, least_strain, compliances, p, gains, &
                     pivots, gap_gains, positive) &
      bind(c, name="dynowrap_riccati_factor_"//KERNEL_VARIANT)
      type(extents_t), intent(in) :: most
      type(stage_t), intent(in) :: stages(most%nodes)
      integer(c_int), intent(in) :: free(most%n_free), variables(most%n, most%nodes)
      !> The first `n_states` columns of a node are the gradients of the next node's mapped entries.
      real(wp), intent(in) :: derivatives(LEADING, most%n_states + 1 + most%n, most%nodes)
      real(wp), intent(in) :: least_pivots(most%n_variables)
      real(wp), value :: least_strain  !! An entry stays rigid while its compliance times its curvature is less.
      real(wp), intent(inout) :: compliances(most%n_states, most%nodes - 1)  !! Out: zero where it stayed so.
      real(wp), intent(out) :: gap_gains(LEADING, most%n_states, most%nodes - 1)
      !> In: the lower triangle of each node's Hessian. Out: the Hessian of the cost to go.
      real(wp), intent(inout) :: p(LEADING, most%n, most%nodes)
      real(wp), intent(out) :: gains(LEADING, most%n_free), pivots(most%n_free)
      integer(c_int), intent(out) :: positive
      real(wp) :: half(LEADING, most%n)
      integer :: k, f, i, j, n_mapped, n_kept, n, ld, rows

      ld = LEADING
      positive = 0
      do k = most%nodes, 1, -1
         n = stages(k)%n
         rows = max(chunk, min(ld, n))
         if (k < most%nodes) then
            ! With the map M from this node to the next, half = M'P, and then the Hessian gains M'PM.
            n_mapped = stages(k + 1)%n_mapped
            n_kept = stages(k + 1)%n_kept
            do i = 1, n_mapped
               if (.not. compliances(i, k)*p(i, i, k + 1) >= least_strain) compliances(i, k) = 0
               if (compliances(i, k) == 0) cycle
               if (.not. compliances(i, k)*p(i, i, k + 1) > -1) return
               call eliminate_gap(ld, n_kept, i, compliances(i, k), p(:, :, k + 1), gap_gains(:, i, k))
            end do
            do j = 1, n_kept
               call keep_carried(ld, n_mapped, n_kept, p(:, j, k + 1), half(:, j))
            end do
            call add_product(ld, rows, n_mapped, n_kept, .false., derivatives(:, :, k), p(:, :, k + 1), 1, ld, half)
            call add_product(ld, rows, n_mapped, n, .true., derivatives(:, :, k), half, ld, 1, p(:, :, k))
            do i = n_mapped + 1, n_kept
               p(i, :i, k) = p(i, :i, k) + half(:i, i)
            end do
         end if
         do j = 2, n
            do i = 1, j - 1
               p(i, j, k) = p(j, i, k)
            end do
         end do
         do f = stages(k)%first_free, stages(k)%last_free
            pivots(f) = p(free(f), free(f), k)
            if (.not. (pivots(f) > least_pivots(variables(free(f), k)) .and. pivots(f) <= huge(pivots))) return
            call eliminate(ld, n, free(f), p(:, :, k), gains(:, f))
         end do
      end do
      positive = 1
   end subroutine factor

   pure subroutine keep_carried(ld, n_states, n_kept, column, kept)
      integer, value :: ld, n_states, n_kept
      real(wp), intent(in) :: column(ld)
      real(wp), intent(out) :: kept(ld)
      real(wp) :: entry
      integer :: first, i

      do first = 0, ld - 1, chunk
         !$omp simd private(entry)
         do i = 1, chunk
            entry = column(first + i)
            kept(first + i) = merge(entry, 0.0_wp, first + i > n_states .and. first + i <= n_kept)
         end do
      end do
   end subroutine keep_carried

   !> C += AB' on and below the diagonal, and in some places above it.
   subroutine add_lower_product(ld, inner, columns, a, b, c) bind(c, name="dynowrap_lower_product_"//KERNEL_VARIANT)
      integer(c_int), value :: ld, inner, columns
      real(wp), intent(in) :: a(ld, inner), b(ld, inner)
      real(wp), intent(inout) :: c(ld, columns)

      call add_product(ld, ld, inner, columns, .true., a, b, ld, 1, c)
   end subroutine add_lower_product

   !> C += AB, where B(i, j) lies at b(1 + (i - 1)*down + (j - 1)*across). `lower` skips chunks above the diagonal.
   pure subroutine add_product(ld, rows, inner, columns, lower, a, b, down, across, c)
      integer, value :: ld, rows, inner, columns, down, across
      logical, value :: lower
      real(wp), intent(in) :: a(ld, inner), b(1 + (inner - 1)*down + (columns - 1)*across)
      real(wp), intent(inout) :: c(ld, columns)
      real(wp) :: sums(chunk, 4)
      integer :: first, last, j, k, i, at

      do first = 0, rows - 1, chunk
         last = columns
         if (lower) last = min(columns, first + chunk)
         do j = 1, last - 3, 4
            sums = c(first + 1:first + chunk, j:j + 3)
            do k = 1, inner
               at = 1 + (k - 1)*down + (j - 1)*across
               !$omp simd
               do i = 1, chunk
                  sums(i, 1) = sums(i, 1) + a(first + i, k)*b(at)
                  sums(i, 2) = sums(i, 2) + a(first + i, k)*b(at + across)
                  sums(i, 3) = sums(i, 3) + a(first + i, k)*b(at + 2*across)
                  sums(i, 4) = sums(i, 4) + a(first + i, k)*b(at + 3*across)
               end do
            end do
            c(first + 1:first + chunk, j:j + 3) = sums
         end do
         do j = last - modulo(last, 4) + 1, last
            do k = 1, inner
               call add_multiple(chunk, b(1 + (k - 1)*down + (j - 1)*across), a(first + 1, k), c(first + 1, j))
            end do
         end do
      end do
   end subroutine add_product

   pure subroutine add_multiple(ld, multiple, x, y)
      integer, value :: ld
      real(wp), value :: multiple
      real(wp), intent(in) :: x(ld)
      real(wp), intent(inout) :: y(ld)
      integer :: first, i

      do first = 0, ld - 1, chunk
         !$omp simd
         do i = 1, chunk
            y(first + i) = y(first + i) + multiple*x(first + i)
         end do
      end do
   end subroutine add_multiple

   pure subroutine eliminate(ld, n, j, p, gain)
      integer, value :: ld, n, j
      real(wp), intent(inout) :: p(ld, n)
      real(wp), intent(out) :: gain(ld)
      real(wp) :: pivot
      integer :: first, i

      pivot = p(j, j)
      do first = 0, ld - 1, chunk
         ! A true division makes gain(j) exactly one, and so row j exactly zero.
         !$omp simd
         do i = 1, chunk
            gain(first + i) = p(first + i, j)/pivot
            p(first + i, j) = 0
         end do
      end do
      do i = 1, n
         call add_multiple(ld, -p(j, i), gain, p(:, i))
      end do
   end subroutine eliminate

   !> Row and column j are written apart, since they would cancel where the curvature far exceeds 1/compliance.
   pure subroutine eliminate_gap(ld, n, j, compliance, p, gain)
      integer, value :: ld, n, j
      real(wp), value :: compliance
      real(wp), intent(inout) :: p(ld, n)
      real(wp), intent(out) :: gain(ld)
      integer :: i

      gain = p(:, j)*(compliance/(1 + compliance*p(j, j)))
      do i = 1, n
         if (i /= j) call add_multiple(ld, -p(j, i), gain, p(:, i))
      end do
      p(:, j) = gain/compliance
      p(j, :) = p(:n, j)
   end subroutine eliminate_gap

   pure real(wp) function inner_product(n, x, y) result(total)
      integer, value :: n
      real(wp), intent(in) :: x(n), y(n)
      integer :: i

      total = 0
      if (n <= chunk) then
         do i = 1, n
            total = total + x(i)*y(i)
         end do
      else
         !$omp simd reduction(+:total)
         do i = 1, n
            total = total + x(i)*y(i)
         end do
      end if
   end function inner_product

   !> The step, and the multipliers of the linear maps, whose constant terms are the `defects`.
   subroutine solve(most, stages, free, derivatives, compliances, p, gains, pivots, gap_gains, defects, gradient, &
                    step, costates) &
      bind(c, name="dynowrap_riccati_solve_"//KERNEL_VARIANT)
      type(extents_t), intent(in) :: most
      type(stage_t), intent(in) :: stages(most%nodes)
      integer(c_int), intent(in) :: free(most%n_free)
      real(wp), intent(in) :: derivatives(LEADING, most%n_states + 1 + most%n, most%nodes)
      real(wp), intent(in) :: p(LEADING, most%n, most%nodes), gains(LEADING, most%n_free), pivots(most%n_free)
      real(wp), intent(in) :: compliances(most%n_states, most%nodes - 1), defects(most%n_states, most%nodes - 1)
      real(wp), intent(in) :: gap_gains(LEADING, most%n_states, most%nodes - 1)
      real(wp), intent(inout) :: gradient(LEADING, most%nodes)  !! Overwritten.
      real(wp), intent(out) :: step(LEADING, most%nodes), costates(most%n_states, most%nodes - 1)
      real(wp) :: ahead(LEADING), kept(LEADING), feedforward(most%n_free)
      integer :: k, before, f, i, n_mapped, n, ld

      ld = LEADING
      do k = most%nodes, 1, -1
         do f = stages(k)%first_free, stages(k)%last_free
            feedforward(f) = gradient(free(f), k)/pivots(f)
            call add_multiple(ld, -gradient(free(f), k), gains(:, f), gradient(:, k))
         end do
         before = k - 1
         if (before == 0) exit
         n_mapped = stages(k)%n_mapped
         do i = 1, n_mapped
            if (compliances(i, before) == 0) cycle
            costates(i, before) = gradient(i, k)  ! Kept here until the forward sweep has used it.
            call add_multiple(ld, -costates(i, before), gap_gains(:, i, before), gradient(:, k))
         end do
         ahead = gradient(:, k)
         do i = 1, n_mapped
            call add_multiple(ld, defects(i, before), p(:, i, k), ahead)
         end do
         call keep_carried(ld, n_mapped, stages(k)%n_kept, ahead, kept)
         call add_multiple(ld, 1.0_wp, kept, gradient(:, before))
         do i = 1, n_mapped
            call add_multiple(ld, ahead(i), derivatives(:, i, before), gradient(:, before))
         end do
      end do
      step(:, 1) = 0
      do k = 1, most%nodes
         n = stages(k)%n
         do f = stages(k)%last_free, stages(k)%first_free, -1
            step(free(f), k) = -feedforward(f) - inner_product(n, gains(:, f), step(:, k))
         end do
         if (k == most%nodes) exit
         n_mapped = stages(k + 1)%n_mapped
         call keep_carried(ld, n_mapped, stages(k + 1)%n_kept, step(:, k), step(:, k + 1))
         do i = 1, n_mapped
            step(i, k + 1) = defects(i, k) + inner_product(n, derivatives(:, i, k), step(:, k))
         end do
         do i = 1, stages(k + 1)%n_kept
            call add_multiple(ld, step(i, k + 1), p(:, i, k + 1), gradient(:, k + 1))
         end do
         do i = n_mapped, 1, -1
            if (compliances(i, k) == 0) cycle
            step(i, k + 1) = step(i, k + 1) - inner_product(stages(k + 1)%n_kept, gap_gains(:, i, k), step(:, k + 1)) &
                             - costates(i, k)*compliances(i, k)*(1 - gap_gains(i, i, k))
         end do
         costates(:, k) = gradient(:most%n_states, k + 1)
         costates(n_mapped + 1:, k) = 0
      end do
   end subroutine solve
end module dynowrap_riccati
