!> A system whose Newton matrix, full or banded, lies in the caller's work arrays.
!>
!> It calls neither BLAS nor LAPACK, since an old program may have routines of its own under their names.
module dynowrap_work_system
   use dynowrap_band_lu, only: band_factor, band_solve
   use dynowrap_kinds, only: wp, all_finite
   use dynowrap_linear_algebra, only: lu_solve, small_lu
   use dynowrap_status, only: must_unwind, status_ok, status_not_finite, status_singular
   use dynowrap_system, only: system_t
   implicit none (type, external)
   private

   real(wp), parameter :: much_shorter = 1e-3_wp  !! A step above this share of the wide one keeps five digits.

   type, abstract, extends(system_t), public :: work_system_t
      logical :: banded = .false.
      integer :: lower = 0, upper = 0       !! Diagonals below and above the main one; n - 1 for a full matrix.
      logical :: supplied = .false.         !! Whether the caller has a routine for the Jacobian.
      logical :: singular = .false.         !! Whether the last factorisation failed.
      real(wp), pointer, contiguous :: matrix(:, :) => null()  !! A band is laid out as `band_factor` takes it.
      integer, pointer, contiguous :: exchanges(:) => null()
   contains
      procedure(moved_interface), deferred :: moved_values
      procedure :: solve
      procedure, non_overridable :: attach, row, clear_outside, fill_by_differences, mend_by_differences, decompose
   end type work_system_t

   abstract interface
      !> The function whose Jacobian is wanted, at y + shift.
      recursive subroutine moved_interface(self, t, y, shift, values, status)
         import :: work_system_t, wp
         implicit none (type, external)
         class(work_system_t), intent(inout) :: self
         real(wp), intent(in) :: t, y(:), shift(:)
         real(wp), contiguous, intent(out) :: values(:)
         integer, intent(out) :: status
      end subroutine moved_interface
   end interface
contains
   !> Take the matrix from the start of `cells`. The arrays must outlive the system's use.
   subroutine attach(self, cells, banded, lower, upper, exchanges)
      class(work_system_t), intent(inout) :: self
      real(wp), pointer, contiguous, intent(in) :: cells(:)
      logical, intent(in) :: banded
      integer, intent(in) :: lower, upper  !! Ignored for a full matrix.
      integer, pointer, contiguous, intent(in), optional :: exchanges(:)  !! A diagonal matrix needs none.
      integer :: k

      self%banded = banded
      self%lower = merge(lower, self%n - 1, banded)
      self%upper = merge(upper, self%n - 1, banded)
      self%matrix(1:merge(2*self%lower + self%upper + 1, self%n, banded), 1:self%n) => cells
      if (.not. present(exchanges)) return
      self%exchanges => exchanges
      do k = 1, self%n  ! What the caller has overwritten must not become a subscript.
         if (exchanges(k) < k .or. exchanges(k) > self%n) exchanges(k) = k
      end do
   end subroutine attach

   !> The row of `matrix` that holds entry (i, j).
   pure integer function row(self, i, j)
      class(work_system_t), intent(in) :: self
      integer, intent(in) :: i, j

      row = merge(i - j + self%lower + self%upper + 1, i, self%banded)
   end function row

   !> A caller's routine may leave junk in the cells that stand for no entry.
   subroutine clear_outside(self, status)
      class(work_system_t), intent(inout) :: self
      integer, intent(out) :: status  !! `status_not_finite` if an entry is.
      integer :: j

      do j = 1, self%n
         self%matrix(:self%row(max(1, j - self%upper), j) - 1, j) = 0
         self%matrix(self%row(min(self%n, j + self%lower), j) + 1:, j) = 0
      end do
      status = merge(status_ok, status_not_finite, all(abs(self%matrix) <= huge(1.0_wp)))
   end subroutine clear_outside

   !> Columns that share no row are found by one evaluation (Curtis, Powell and Reid 1974).
   recursive subroutine fill_by_differences(self, t, y, values, steps, status)
      class(work_system_t), intent(inout) :: self
      real(wp), intent(in) :: t, y(:), values(:), steps(:)
      integer, intent(out) :: status
      real(wp) :: shift(size(y)), moved(size(y))
      integer :: group, j

      self%matrix = 0
      do group = 1, groups(self)
         call move_group(self, t, y, group, steps, shift, moved, status)
         if (status /= status_ok) return
         do j = group, self%n, groups(self)
            associate (first => max(1, j - self%upper), last => min(self%n, j + self%lower))
               self%matrix(self%row(first, j):self%row(last, j), j) = (moved(first:last) - values(first:last))/shift(j)
            end associate
         end do
      end do
   end subroutine fill_by_differences

   !> An equation that adds a tiny entry to a large one loses the tiny one's step in rounding. Such entries of the
   !> matrix are taken from `wide` steps instead, which would be too coarse for the others.
   recursive subroutine mend_by_differences(self, t, y, values, steps, wide, status)
      class(work_system_t), intent(inout) :: self
      real(wp), intent(in) :: t, y(:), values(:), steps(:), wide(:)
      integer, intent(out) :: status
      real(wp) :: shift(size(y)), moved(size(y)), noise(size(y)), coarse
      integer :: group, i, j

      noise = abs(values)
      do j = 1, self%n
         do i = max(1, j - self%upper), min(self%n, j + self%lower)
            noise(i) = noise(i) + abs(self%matrix(self%row(i, j), j)*y(j))
         end do
      end do
      status = status_ok
      do group = 1, groups(self)
         if (all(steps(group::groups(self)) > much_shorter*wide(group::groups(self)))) cycle
         call move_group(self, t, y, group, max(steps, wide), shift, moved, status)
         if (must_unwind(status)) return
         do j = group, merge(self%n, 0, status == status_ok), groups(self)
            do i = max(1, j - self%upper), min(self%n, j + self%lower)
               coarse = (moved(i) - values(i))/shift(j)
               associate (fine => self%matrix(self%row(i, j), j))
                  if (fine == 0 .or. abs(coarse - fine)*steps(j) <= 4*epsilon(t)*noise(i)) fine = coarse
               end associate
            end do
         end do
         status = status_ok
      end do
   end subroutine mend_by_differences

   pure integer function groups(self)
      class(work_system_t), intent(in) :: self

      groups = min(self%n, self%lower + self%upper + 1)
   end function groups

   !> Evaluate with the entries of one group moved; the other way, if the first leaves the function's domain.
   recursive subroutine move_group(self, t, y, group, steps, shift, moved, status)
      class(work_system_t), intent(inout) :: self
      real(wp), intent(in) :: t, y(:), steps(:)
      integer, intent(in) :: group
      real(wp), contiguous, intent(out) :: shift(:), moved(:)
      integer, intent(out) :: status
      integer :: side, stride

      stride = groups(self)
      shift = 0
      do side = 1, -1, -2
         shift(group::stride) = (y(group::stride) + side*steps(group::stride)) - y(group::stride)
         call self%moved_values(t, y, shift, moved, status)
         self%difference_evaluations = self%difference_evaluations + 1
         if (status == status_ok .and. .not. all_finite(moved)) status = status_not_finite
         if (status /= status_not_finite) exit
      end do
   end subroutine move_group

   !> Overwrite `matrix` with its factors.
   subroutine decompose(self, status)
      class(work_system_t), intent(inout) :: self
      integer, intent(out) :: status
      integer :: zero_pivot

      self%singular = .false.
      status = status_not_finite
      if (.not. all(abs(self%matrix) <= huge(1.0_wp))) return
      if (.not. associated(self%exchanges)) then
         self%singular = any(self%matrix == 0)
      else if (self%banded) then
         call band_factor(self%matrix, self%lower, self%upper, self%exchanges, self%singular)
      else
         call small_lu(self%n, self%matrix, self%exchanges, zero_pivot)
         self%singular = zero_pivot /= 0
      end if
      status = merge(status_singular, status_ok, self%singular)
   end subroutine decompose

   subroutine solve(self, b)
      class(work_system_t), intent(inout) :: self
      real(wp), contiguous, intent(inout) :: b(:)

      if (.not. associated(self%exchanges)) then
         b = b/self%matrix(1, :)
      else if (self%banded) then
         call band_solve(self%matrix, self%lower, self%upper, self%exchanges, b)
      else
         call lu_solve(self%matrix, self%exchanges, b)
      end if
   end subroutine solve
end module dynowrap_work_system
