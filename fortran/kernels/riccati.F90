!> The Riccati recursion for a quadratic program over a chain of nodes.
!>
!> Node k has a vector of n unknowns. A linear map gives the first `n_states` of the next node; the rest are carried
!> over, except that those past `n_lasting` are cut where the next node `renews` them. The unknowns listed in `free`
!> for a node are chosen there, by symmetric elimination one at a time, so a pivot that is not positive shows at once
!> that the reduced Hessian is not positive definite. Columns are padded with zeros to `ld`, a multiple of 8.
!> A second build fixes `ld` at 8, which turns the loops of small problems into single vector operations.
#ifndef LEADING
#define LEADING sizes(4)
#endif
module dynowrap_riccati
   use, intrinsic :: iso_c_binding, only: c_int, wp => c_double
   implicit none (type, external)
   private
   public :: factor, solve, add_lower_product

   integer, parameter :: chunk = 8
contains
   !> `sizes` is (n_states, n_lasting, n, ld, nodes, free unknowns in all).
   subroutine factor(sizes, derivatives, renews, first_free, free, least_pivots, p, gains, pivots, positive) &
      bind(c, name="dynowrap_riccati_factor_"//KERNEL_VARIANT)
      integer(c_int), intent(in) :: sizes(6), renews(sizes(5)), first_free(sizes(5) + 1), free(sizes(6))
      !> The first `n_states` columns of a node are the gradients of the next node's states.
      real(wp), intent(in) :: derivatives(LEADING, sizes(1) + 1 + sizes(3), sizes(5))
      real(wp), intent(in) :: least_pivots(sizes(3))
      !> In: the lower triangle of each node's Hessian. Out: the Hessian of the cost to go.
      real(wp), intent(inout) :: p(LEADING, sizes(3), sizes(5))
      real(wp), intent(out) :: gains(LEADING, sizes(6)), pivots(sizes(6))
      integer(c_int), intent(out) :: positive
      real(wp) :: half(LEADING, sizes(3))
      integer :: k, f, i, j, n_states, n, ld, n_kept

      n_states = sizes(1)
      n = sizes(3)
      ld = LEADING
      positive = 0
      do k = sizes(5), 1, -1
         if (k < sizes(5)) then
            n_kept = merge(sizes(2), n, renews(k + 1) /= 0)
            do j = 1, n_kept
               call keep_carried(ld, n_states, n_kept, p(:, j, k + 1), half(:, j))
            end do
            call add_product(ld, n_states, n_kept, .false., derivatives(:, :, k), p(:, :, k + 1), 1, ld, half)
            call add_product(ld, n_states, n, .true., derivatives(:, :, k), half, ld, 1, p(:, :, k))
            do i = n_states + 1, n_kept
               p(i, :i, k) = p(i, :i, k) + half(:i, i)
            end do
         end if
         do j = 2, n
            do i = 1, j - 1
               p(i, j, k) = p(j, i, k)
            end do
         end do
         do f = first_free(k), first_free(k + 1) - 1
            pivots(f) = p(free(f), free(f), k)
            if (.not. (pivots(f) > least_pivots(free(f)) .and. pivots(f) <= huge(pivots))) return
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

      call add_product(ld, inner, columns, .true., a, b, ld, 1, c)
   end subroutine add_lower_product

   !> C += AB, where B(i, j) lies at b(1 + (i - 1)*down + (j - 1)*across). `lower` skips chunks above the diagonal.
   pure subroutine add_product(ld, inner, columns, lower, a, b, down, across, c)
      integer, value :: ld, inner, columns, down, across
      logical, value :: lower
      real(wp), intent(in) :: a(ld, inner), b(1 + (inner - 1)*down + (columns - 1)*across)
      real(wp), intent(inout) :: c(ld, columns)
      real(wp) :: sums(chunk, 4)
      integer :: first, last, j, k, i, at

      do first = 0, ld - 1, chunk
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
   subroutine solve(sizes, derivatives, renews, first_free, free, p, gains, pivots, defects, gradient, step, costates) &
      bind(c, name="dynowrap_riccati_solve_"//KERNEL_VARIANT)
      integer(c_int), intent(in) :: sizes(6), renews(sizes(5)), first_free(sizes(5) + 1), free(sizes(6))
      real(wp), intent(in) :: derivatives(LEADING, sizes(1) + 1 + sizes(3), sizes(5)), p(LEADING, sizes(3), sizes(5))
      real(wp), intent(in) :: gains(LEADING, sizes(6)), pivots(sizes(6)), defects(sizes(1), sizes(5) - 1)
      real(wp), intent(inout) :: gradient(LEADING, sizes(5))  !! Overwritten.
      real(wp), intent(out) :: step(LEADING, sizes(5)), costates(sizes(1), sizes(5) - 1)
      real(wp) :: ahead(LEADING), kept(LEADING), feedforward(sizes(6))
      integer :: k, f, i, n_states, n, ld, n_kept

      n_states = sizes(1)
      n = sizes(3)
      ld = LEADING
      do k = sizes(5) - 1, 1, -1
         call keep_carried(ld, 0, ld, gradient(:, k + 1), ahead)
         do i = 1, n_states
            call add_multiple(ld, defects(i, k), p(:, i, k + 1), ahead)
         end do
         call keep_carried(ld, n_states, merge(sizes(2), n, renews(k + 1) /= 0), ahead, kept)
         call add_multiple(ld, 1.0_wp, kept, gradient(:, k))
         do i = 1, n_states
            call add_multiple(ld, ahead(i), derivatives(:, i, k), gradient(:, k))
         end do
         do f = first_free(k), first_free(k + 1) - 1
            feedforward(f) = gradient(free(f), k)/pivots(f)
            call add_multiple(ld, -gradient(free(f), k), gains(:, f), gradient(:, k))
         end do
      end do
      step(:, 1) = 0
      do k = 1, sizes(5) - 1
         do f = first_free(k + 1) - 1, first_free(k), -1
            step(free(f), k) = -feedforward(f) - inner_product(n, gains(:, f), step(:, k))
         end do
         n_kept = merge(sizes(2), n, renews(k + 1) /= 0)
         call keep_carried(ld, n_states, n_kept, step(:, k), step(:, k + 1))
         do i = 1, n_states
            step(i, k + 1) = defects(i, k) + inner_product(n, derivatives(:, i, k), step(:, k))
         end do
         do i = 1, n_kept
            call add_multiple(ld, step(i, k + 1), p(:, i, k + 1), gradient(:, k + 1))
         end do
         costates(:, k) = gradient(:n_states, k + 1)
      end do
   end subroutine solve
end module dynowrap_riccati
