!> Moves a solver's state to or from a flat array, for conventions in which the caller keeps it between calls.
module dynowrap_store
   use dynowrap_kinds, only: wp
   implicit none (type, external)
   private

   integer, parameter :: checksum_prime = 16777213  !! Small enough that no product overflows.

   !> `carry` saves its argument in the next cells, or loads it from them. One list of calls thus serves both ways.
   type, public :: store_t
      real(wp), pointer, contiguous :: cells(:) => null()
      logical :: saving = .false.
      integer :: used = 0
      integer :: checksum = 1  !! Of the integers so far, which may serve as subscripts.
   contains
      procedure :: seal
      generic :: carry => carry_real, carry_integer, carry_logical, carry_reals, carry_columns
      procedure, private :: carry_real, carry_integer, carry_logical, carry_reals, carry_columns
   end type store_t
contains
   !> Carry the checksum. `intact` is false on loading from cells that no save has filled, or that were overwritten.
   subroutine seal(self, intact)
      class(store_t), intent(inout) :: self
      logical, intent(out) :: intact
      real(wp) :: checksum

      checksum = self%checksum
      call self%carry(checksum)
      intact = checksum == self%checksum
   end subroutine seal

   subroutine carry_real(self, item)
      class(store_t), intent(inout) :: self
      real(wp), intent(inout) :: item

      self%used = self%used + 1
      if (self%saving) self%cells(self%used) = item
      item = self%cells(self%used)
   end subroutine carry_real

   subroutine carry_integer(self, item)
      class(store_t), intent(inout) :: self
      integer, intent(inout) :: item

      self%used = self%used + 1
      if (self%saving) self%cells(self%used) = item
      item = -1
      if (abs(self%cells(self%used)) <= huge(item)) item = int(self%cells(self%used))
      self%checksum = modulo(31*self%checksum + modulo(item, checksum_prime), checksum_prime)
   end subroutine carry_integer

   subroutine carry_logical(self, item)
      class(store_t), intent(inout) :: self
      logical, intent(inout) :: item

      self%used = self%used + 1
      if (self%saving) self%cells(self%used) = merge(1, 0, item)
      item = self%cells(self%used) /= 0
   end subroutine carry_logical

   subroutine carry_reals(self, items)
      class(store_t), intent(inout) :: self
      real(wp), intent(inout) :: items(:)

      if (self%saving) then
         self%cells(self%used + 1:self%used + size(items)) = items
      else
         items = self%cells(self%used + 1:self%used + size(items))
      end if
      self%used = self%used + size(items)
   end subroutine carry_reals

   subroutine carry_columns(self, items)
      class(store_t), intent(inout) :: self
      real(wp), intent(inout) :: items(:, :)
      integer :: j

      do j = 1, size(items, 2)
         call self%carry(items(:, j))
      end do
   end subroutine carry_columns
end module dynowrap_store
