!> A root of a small nonlinear system from a rough guess, whatever the units.
!>
!> Progress is judged on Newton corrections rather than residuals (Deuflhard's natural monotonicity test), so the
!> scale of the equations does not matter.
module dynowrap_damped_newton
   use dynowrap_kinds, only: wp, all_finite
   use dynowrap_linear_algebra, only: lu_factor, lu_solve, qr_factor, qr_rank
   use dynowrap_status, only: must_unwind, status_ok, status_high_index, status_inconsistent, status_not_finite, &
                              status_singular, status_too_large
   implicit none (type, external)
   private
   public :: find_root, difference_jacobian, equilibrate

   integer, parameter :: max_iterations = 100, max_halvings = 120
   real(wp), parameter :: tolerance = 1e-10_wp
   !> Other starts, as multiples of each unknown's size, for when the guess is singular, undefined or leads nowhere.
   real(wp), parameter :: detours(*) = [0.1_wp, -0.1_wp, 2.0_wp, -2.0_wp, 30.0_wp, -30.0_wp, 1e3_wp, -1e3_wp, &
                                        1e-4_wp, 1e-8_wp, 1e7_wp, -1e7_wp]
   integer, parameter :: near_detours = 4

   type, abstract, public :: equations_t
      logical :: exact = .false.  !! Whether `jacobian` is.
   contains
      procedure(values_interface), deferred :: values
      procedure :: jacobian => difference_jacobian
      procedure, non_overridable :: finite_values
   end type equations_t

   abstract interface
      recursive subroutine values_interface(self, z, r, status)
         import :: equations_t, wp
         implicit none (type, external)
         class(equations_t), intent(inout) :: self
         real(wp), intent(in) :: z(:)
         real(wp), intent(out) :: r(:)
         integer, intent(out) :: status
      end subroutine values_interface
   end interface

   type :: factors_t
      real(wp), allocatable :: matrix(:, :), copy(:, :), rows(:), columns(:)
      integer, allocatable :: pivots(:)
   end type factors_t
contains
   !> `status_high_index` if the Jacobian is singular wherever it was tried, or at a guess that is a root;
   !> `status_inconsistent` if no root was found. z then keeps the guess.
   recursive subroutine find_root(equations, z, typical, status)
      class(equations_t), intent(inout) :: equations
      real(wp), intent(inout) :: z(:)
      real(wp), intent(in) :: typical(:)  !! Positive: rough sizes, which matter only where z is about zero.
      integer, intent(out) :: status
      type(factors_t) :: factors
      real(wp) :: guess(size(z)), spread_out(size(z))
      logical :: regular, singular, negligible(size(z))
      integer :: attempt, i, n

      n = size(z)
      allocate (factors%matrix(n, n), factors%copy(n, n), factors%rows(n), factors%columns(n), factors%pivots(n), &
                stat=status)
      if (status /= 0) status = status_too_large
      if (status /= status_ok .or. n == 0) return
      guess = z
      negligible = abs(z) < epsilon(z)*typical
      spread_out = [(merge(typical(i), abs(z(i)), negligible(i))*(1 + 0.4_wp*sin(2.4_wp*i)), i=1, n)]
      regular = .false.
      singular = .false.
      do attempt = 0, size(detours)
         if (attempt > 0) z = guess + detours(max(attempt, 1))*spread_out
         call iterate(equations, factors, z, typical, regular, status)
         if (status == status_ok) return
         z = guess
         if (must_unwind(status)) return
         ! Differences by an unknown that is zero but for rounding can lose terms, so they prove nothing.
         if (status == status_high_index .and. attempt == 0 .and. .not. any(negligible .and. z /= 0)) return
         singular = singular .or. status == status_singular .or. status == status_high_index
         ! Far from the guess, the rounding of differences could make a singular matrix look regular.
         if (attempt == near_detours .and. singular .and. .not. (regular .or. equations%exact)) exit
      end do
      status = merge(status_high_index, status_inconsistent, singular .and. .not. regular)
   end subroutine find_root

   recursive subroutine iterate(equations, factors, z, typical, regular, status)
      class(equations_t), intent(inout) :: equations
      type(factors_t), intent(inout) :: factors
      real(wp), intent(inout) :: z(:)
      real(wp), intent(in) :: typical(:)
      logical, intent(inout) :: regular  !! Set once a Jacobian is not singular.
      integer, intent(out) :: status
      real(wp) :: r(size(z)), step(size(z)), least(size(z))
      logical :: small
      integer :: iteration

      least = merge(min(abs(z), typical), typical, z /= 0)
      call equations%finite_values(z, r, status)
      do iteration = 1, max_iterations
         if (status == status_ok .and. iteration > 1 .and. all(r == 0)) return
         if (status == status_ok) call equations%jacobian(z, r, typical, factors%matrix, status)
         if (status == status_ok) call factorise(factors, merge(1e-13_wp, 1e-8_wp, equations%exact), status)
         if (status == status_singular .and. all(r == 0)) status = status_high_index
         if (status /= status_ok) return
         regular = .true.
         step = newton_step(factors, r)
         small = all(abs(step) <= tolerance*max(abs(z), merge(1e-8_wp*least, 0.0_wp, iteration > 1)))
         if (.not. small) then
            call search(equations, factors, z, r, step, 1e-4_wp*least, status)
            ! Rounding in the equations can stop all progress short of the tolerance.
            small = status == status_inconsistent .and. all(abs(step) <= 1e-7_wp*max(abs(z), typical))
         end if
         if (small) then
            call confirm_root(equations, z, r, step, status)
            if (status == status_ok) z = z + step
            return
         end if
      end do
      if (status == status_ok) status = status_inconsistent
   end subroutine iterate

   !> A small step proves nothing at a jump or a pole. At a root, a slightly longer one dwarfs every residual.
   recursive subroutine confirm_root(equations, z, r, step, status)
      class(equations_t), intent(inout) :: equations
      real(wp), intent(in) :: z(:), r(:), step(:)
      integer, intent(out) :: status
      real(wp) :: move(size(z)), trial(size(z))
      logical :: dwarfed(size(z))
      integer :: i, attempt

      status = status_ok
      dwarfed = r == 0
      move = 1000*step
      do attempt = 1, 3
         if (all(dwarfed)) exit
         call equations%finite_values(z + move, trial, status)
         if (must_unwind(status)) return
         if (status == status_ok) dwarfed = dwarfed .or. abs(trial - r) > 10*abs(r)
         move = [((-1)**attempt*max(1000*abs(step(i)), 1e-12_wp*abs(z(i)))*(1 + 0.4_wp*sin(2.4_wp*i)), i=1, size(z))]
      end do
      status = merge(status_ok, status_inconsistent, all(dwarfed))
   end subroutine confirm_root

   !> Move z along `step` to where the next correction is smaller, and update r; `status_inconsistent` if there is none.
   recursive subroutine search(equations, factors, z, r, step, least, status)
      class(equations_t), intent(inout) :: equations
      type(factors_t), intent(in) :: factors
      real(wp), intent(inout) :: z(:), r(:)
      real(wp), intent(in) :: step(:), least(:)  !! `least`: the smallest size by which an unknown is measured.
      integer, intent(out) :: status
      real(wp) :: scale(size(z)), trial(size(z)), next(size(z)), length, left
      integer :: k

      scale = max(abs(z), abs(z + step), least)
      length = 1
      if (any(z*(z + step) < 0)) then
         ! A pole at zero, as in 1/z, parts the guess from the roots of the other sign: stay on this side of it.
         length = minval(-z/merge(step, 1.0_wp, step /= 0), mask=z*(z + step) < 0)
         call try(z + (1 - 1e-9_wp)*length*step)
         if (must_unwind(status)) return
         length = merge(0.9_wp*length, 1.0_wp, left > 2)
      end if
      do k = 0, max_halvings
         call try(z + length*step)
         if (must_unwind(status)) return
         if (left <= 1 - length/4 .and. left < 1) exit
         length = length/merge(2, 8, k < 8)
         status = status_inconsistent
         if (k == max_halvings .or. all(z + length*step == z)) return
      end do
      z = z + length*step
      r = trial
      if (length == 1) call extend(merge(step, 0.0_wp, next*step > 0.2_wp*step**2))
   contains
      !> The next correction at this point, and its size relative to `step`.
      recursive subroutine try(point)
         real(wp), intent(in) :: point(:)

         left = huge(left)
         call equations%finite_values(point, trial, status)
         if (status /= status_ok) return
         next = newton_step(factors, trial)
         left = norm2(next/scale)/norm2(step/scale)
      end subroutine try

      !> On an exponential or a high power full steps creep, so the unknowns that do go on with growing strides.
      recursive subroutine extend(creep)
         real(wp), intent(in) :: creep(:)
         real(wp) :: stride(size(z))
         integer :: doubling

         stride = creep
         do doubling = 1, 10
            if (all(stride == 0) .or. any(z*(z + stride) <= 0 .and. stride /= 0)) exit
            call try(z + stride)
            if (must_unwind(status)) return
            if (left > 0.5_wp .or. any(next*stride < 0 .or. (abs(next) > abs(creep)/5 .and. stride /= 0))) exit
            z = z + stride
            r = trial
            stride = 2*stride
         end do
         status = status_ok
      end subroutine extend
   end subroutine search

   recursive subroutine finite_values(self, z, r, status)
      class(equations_t), intent(inout) :: self
      real(wp), intent(in) :: z(:)
      real(wp), intent(out) :: r(:)
      integer, intent(out) :: status

      status = status_not_finite
      if (all_finite(z)) call self%values(z, r, status)
      if (status == status_ok .and. .not. all_finite(r)) status = status_not_finite
   end subroutine finite_values

   subroutine factorise(factors, rank_tolerance, status)
      type(factors_t), intent(inout) :: factors
      real(wp), intent(in) :: rank_tolerance
      integer, intent(out) :: status
      real(wp) :: tau(size(factors%rows))

      call equilibrate(factors%matrix, factors%rows, factors%columns)
      if (size(tau) > 1) then
         factors%copy = factors%matrix
         call qr_factor(factors%copy, factors%pivots, tau, status)
         if (status /= status_ok) return
         status = status_singular
         if (qr_rank(factors%copy, rank_tolerance) < size(tau)) return
      end if
      call lu_factor(factors%matrix, factors%pivots, status)
   end subroutine factorise

   pure function newton_step(factors, r) result(step)
      type(factors_t), intent(in) :: factors
      real(wp), intent(in) :: r(:)
      real(wp) :: step(size(r))

      step = -r*factors%rows
      call lu_solve(factors%matrix, factors%pivots, step)
      step = step*factors%columns
   end function newton_step

   !> Scale rows and columns in turn until their sums agree, so that the matrix's rank does not depend on units.
   pure subroutine equilibrate(matrix, rows, columns)
      real(wp), intent(inout) :: matrix(:, :)
      real(wp), intent(out) :: rows(:), columns(:)  !! The factors applied.
      real(wp) :: sums(size(rows)), total
      integer :: sweep, j

      rows = 1
      columns = 1
      do sweep = 1, 20
         sums = sum(abs(matrix), dim=2)
         where (sums < tiny(sums)) sums = 1
         if (sweep > 1 .and. all(abs(sums - 1) < 0.1_wp)) return
         rows = rows/sums
         do j = 1, size(columns)
            matrix(:, j) = matrix(:, j)/sums
            total = sum(abs(matrix(:, j)))
            if (total < tiny(total)) cycle
            matrix(:, j) = matrix(:, j)/total
            columns(j) = columns(j)/total
         end do
      end do
   end subroutine equilibrate

   !> Central differences. Where an unknown's own size gives no usable step, steps climb a ladder, and each entry is
   !> taken where two rungs agree best: above its rounding and below its curvature.
   recursive subroutine difference_jacobian(self, z, r, typical, matrix, status)
      class(equations_t), intent(inout) :: self
      real(wp), intent(in) :: z(:), r(:), typical(:)
      real(wp), intent(out) :: matrix(:, :)
      integer, intent(out) :: status
      real(wp), dimension(size(r)) :: column, below, doubt, least_doubt
      real(wp) :: step
      logical :: settled(size(r))
      integer :: j, rung

      matrix = 0
      do j = 1, size(z)
         step = merge(1e-5_wp*abs(z(j)), 1e-16_wp*typical(j), abs(z(j)) > 1e-290_wp)
         below = 0
         least_doubt = huge(step)
         settled = .false.
         do rung = 1, 16
            call difference_column(self, z, r, j, step, column, status)
            if (must_unwind(status)) return
            if (status /= status_ok) exit
            doubt = abs(column - below)/max(abs(column), tiny(step))
            settled = settled .or. (least_doubt < 1e-3_wp .and. doubt >= least_doubt)
            where (column /= 0 .and. doubt < least_doubt .and. .not. settled)
               matrix(:, j) = column
               least_doubt = doubt
            end where
            if (step >= 1e-8_wp*typical(j) .and. any(abs(column)*step > 1e-7_wp*abs(r))) exit
            below = column
            step = 100*step
            if (rung > 1) step = max(step, 1e-16_wp*typical(j))
         end do
      end do
      status = status_ok
   end subroutine difference_jacobian

   !> One-sided at the edge of the domain.
   recursive subroutine difference_column(equations, z, r, j, step, column, status)
      class(equations_t), intent(inout) :: equations
      real(wp), intent(in) :: z(:), r(:), step
      integer, intent(in) :: j
      real(wp), intent(out) :: column(:)
      integer, intent(out) :: status
      real(wp) :: moved(size(z)), ends(2), values(size(r), 2)
      integer :: side

      moved = z
      ends = z(j) + [-step, step]
      do side = 1, 2
         moved(j) = ends(side)
         call equations%finite_values(moved, values(:, side), status)
         if (must_unwind(status)) return
         if (status == status_ok) cycle
         ends(side) = z(j)
         values(:, side) = r
      end do
      status = merge(status_ok, status_not_finite, ends(1) /= ends(2))
      if (status == status_ok) column = (values(:, 2) - values(:, 1))/(ends(2) - ends(1))
   end subroutine difference_column
end module dynowrap_damped_newton
