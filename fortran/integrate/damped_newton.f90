!> A root of a small nonlinear system from a rough guess, whatever the units.
!>
!> Progress is judged on Newton corrections rather than residuals (Deuflhard's natural monotonicity test), so the
!> scale of the equations does not matter.
module dynowrap_damped_newton
   use dynowrap_kinds, only: wp, all_finite, not_a_number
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
      logical :: regular, singular
      integer :: attempt, i, n

      n = size(z)
      allocate (factors%matrix(n, n), factors%copy(n, n), factors%rows(n), factors%columns(n), factors%pivots(n), &
                stat=status)
      if (status /= 0) status = status_too_large
      if (status /= status_ok .or. n == 0) return
      guess = z
      spread_out = [(merge(abs(z(i)), typical(i), z(i) /= 0)*(1 + 0.4_wp*sin(2.4_wp*i)), i=1, n)]
      regular = .false.
      singular = .false.
      do attempt = 0, size(detours)
         if (attempt > 0) z = guess + detours(max(attempt, 1))*spread_out
         call iterate(equations, factors, z, typical, regular, status)
         if (status == status_ok) return
         z = guess
         if (must_unwind(status) .or. (status == status_high_index .and. attempt == 0)) return
         singular = singular .or. status == status_singular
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
      real(wp) :: r(size(z)), step(size(z)), floor(size(z))
      logical :: at_noise
      integer :: iteration

      floor = 1e-8_wp*min(abs(z), typical)
      call equations%finite_values(z, r, status)
      do iteration = 1, max_iterations
         if (status == status_ok) call equations%jacobian(z, r, typical, factors%matrix, status)
         if (status == status_ok) call factorise(factors, merge(1e-13_wp, 1e-9_wp, equations%exact), status)
         if (status == status_singular .and. all(r == 0)) status = status_high_index
         if (status /= status_ok) return
         regular = .true.
         step = newton_step(factors, r)
         if (all(abs(step) <= tolerance*max(abs(z), floor))) then
            z = z + step
            return
         end if
         call search(equations, factors, z, r, step, typical, at_noise, status)
         if (at_noise) return
      end do
      if (status == status_ok) status = status_inconsistent
   end subroutine iterate

   !> Move z along `step` to where the next correction is smaller, and update r.
   recursive subroutine search(equations, factors, z, r, step, typical, at_noise, status)
      class(equations_t), intent(inout) :: equations
      type(factors_t), intent(in) :: factors
      real(wp), intent(inout) :: z(:), r(:)
      real(wp), intent(in) :: step(:), typical(:)
      logical, intent(out) :: at_noise  !! z is a root as nearly as rounding allows.
      integer, intent(out) :: status
      real(wp) :: scale(size(z)), trial(size(z)), length, left, best
      integer :: k

      scale = max(abs(z), abs(z + step), 1e-4_wp*typical)
      length = 1
      at_noise = .false.
      do k = 0, max_halvings
         call try(length, step, left)
         if (must_unwind(status)) return
         if (k == 0 .and. left > 0.1_wp .and. all(abs(step) <= 1e-7_wp*max(abs(z), typical))) call test_for_noise()
         if (must_unwind(status) .or. at_noise) return
         if (left <= 1 - length/4 .and. left < 1) exit
         length = length/merge(2, 8, k < 8)
         status = status_inconsistent
         if (k == max_halvings .or. all(z + length*step == z)) return
      end do
      r = trial
      ! On an exponential or a high power, full steps creep; longer ones get there.
      do while (length >= 1 .and. length < 1e3_wp .and. left > 1e-30_wp .and. (length > 1 .or. left > 0.2_wp))
         best = left
         call try(2*length, step, left)
         if (must_unwind(status)) return
         if (.not. (left < best .and. all(trial*r >= 0 .or. abs(trial) < abs(r)/10))) exit
         if (any(z*(z + 2*length*step) <= 0 .and. z /= 0)) exit
         length = 2*length
         r = trial
      end do
      z = z + length*step
      status = status_ok
   contains
      !> The size of the next correction at z + multiple*direction, relative to this one.
      recursive subroutine try(multiple, direction, ratio)
         real(wp), intent(in) :: multiple, direction(:)
         real(wp), intent(out) :: ratio

         ratio = huge(ratio)
         call equations%finite_values(z + multiple*direction, trial, status)
         if (status == status_ok) ratio = norm2(newton_step(factors, trial)/scale)/norm2(step/scale)
      end subroutine try

      !> If the equations are linear over a far longer step, only rounding can have spoilt this one.
      recursive subroutine test_for_noise()
         real(wp), parameter :: far = 1000
         real(wp) :: kept(size(z)), ratio

         kept = trial
         call try(far, step, ratio)
         at_noise = abs(ratio/far - 1) < 0.1_wp
         trial = kept
      end subroutine test_for_noise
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

   !> Central differences, each step widened until rounding no longer hides it, or narrowed until it is linear.
   recursive subroutine difference_jacobian(self, z, r, typical, matrix, status)
      class(equations_t), intent(inout) :: self
      real(wp), intent(in) :: z(:), r(:), typical(:)
      real(wp), intent(out) :: matrix(:, :)
      integer, intent(out) :: status
      real(wp) :: ahead(size(r)), behind(size(r)), step
      logical :: narrowed, widened
      integer :: j, attempt

      status = status_ok
      do j = 1, size(z)
         step = 1e-5_wp*merge(abs(z(j)), typical(j), z(j) /= 0)
         narrowed = .false.
         widened = .false.
         do attempt = 1, 6
            call change(step, ahead)
            if (.not. must_unwind(status)) call change(-step, behind)
            if (must_unwind(status)) return
            if (all_finite(ahead) .or. all_finite(behind)) then
               if (.not. all_finite(ahead)) ahead = -behind
               if (.not. all_finite(behind)) behind = -ahead
               matrix(:, j) = (ahead - behind)/(2*step)
               widened = .not. narrowed .and. all(max(abs(ahead), abs(behind)) <= 1e-10_wp*abs(r))
               if (.not. widened .and. (attempt > 1 .and. .not. narrowed .or. z(j) /= 0)) exit
               if (.not. widened .and. all(abs(ahead + behind) <= 0.1_wp*abs(ahead - behind) + 1e-10_wp*abs(r))) exit
            else if (widened) then
               exit
            else
               matrix(:, j) = 0
            end if
            narrowed = .not. widened
            step = step*merge(1e4_wp, 1e-4_wp, widened)
         end do
         status = status_ok
      end do
   contains
      recursive subroutine change(by, difference)
         real(wp), intent(in) :: by
         real(wp), intent(out) :: difference(:)
         real(wp) :: moved(size(z))

         moved = z
         moved(j) = z(j) + by
         call self%finite_values(moved, difference, status)
         if (status == status_ok) then
            difference = difference - r
         else
            difference = not_a_number
         end if
      end subroutine change
   end subroutine difference_jacobian
end module dynowrap_damped_newton
